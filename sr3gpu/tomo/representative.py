"""Which rows of a stack represent the rest."""

import numpy as np

_PROBED_ROWS, _PROBED_VIEWS = 64, 8
_PARTS = 32  # of the detector, whose medians are free of noise
_OCCUPIED = 1 / 2  # of the most contrast in any row, that one with the object in it has
_FREAK = 1000  # times the contrast of any other row, which noise alone would keep closer
_TRIAL_ROWS = 8  # enough for most of them to have neighbours on both sides


def probes(views: int, rows: range) -> tuple[slice, range]:
    """The views and the evenly spaced rows that are enough to read."""
    return slice(None, None, max(1, views // _PROBED_VIEWS)), rows[:: -(-len(rows) // _PROBED_ROWS)]


def row_contrast(stack: np.ndarray) -> list[float]:
    """How much each row varies across the detector."""
    parts = np.array_split(stack, min(_PARTS, stack.shape[2]), axis=2)
    return list(np.median(np.std([np.median(part, axis=2) for part in parts], axis=0), axis=0))


def with_object(scores: dict[int, float], share: float = _OCCUPIED) -> list[int]:
    *others, most = sorted(scores.values())
    if others and 0 < others[-1] < most / _FREAK:
        most = others[-1]
    return [row for row, score in scores.items() if share * most <= score <= most]


def typical_rows(scores: dict[int, float]) -> list[int]:
    """Up to three, spread over the object, with the middle one first."""
    good = with_object(scores)
    return [good[len(good) * quarter // 4] for quarter in ((2, 1, 3) if len(good) > 4 else (2,))]


def nearest(scores: dict[int, float], row: float) -> int:
    """That with the object in it."""
    return min(with_object(scores), key=lambda other: abs(other - row))


def around(middle: int, rows: range) -> range:
    """Neighbours, on which to try the priors."""
    first = max(min(middle - _TRIAL_ROWS // 2, rows.stop - _TRIAL_ROWS), rows.start)
    return range(first, min(first + _TRIAL_ROWS, rows.stop))
