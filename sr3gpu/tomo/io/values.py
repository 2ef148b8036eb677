"""What a file's numbers are, when it has no flats to say so."""

import numpy as np

_EDGE = 1 / 20  # of the columns, at each end, that stand for the air
_NEGATIVE = 0.02  # the share of values below 0 that noise about air gives, and counts never do
_BRIGHT = 0.3  # of the mean: an object that overhangs seldom darkens the ends by more
_MOST_LINE_INTEGRAL = 1000  # above which floats are counts, unless they are in pixels of matter
_FEWEST_COUNTS, _TRANSMISSIONS = 30, (0.3, 1.3)  # that air may read
_OPEN_BEAM = 95  # the percentile of counts: the middle of the brightest tenth
_NEARLY_ONE = 0.1  # within which that is taken for a transmission of 1


def looks_like_counts(sample: np.ndarray, dtype: np.dtype) -> bool | None:
    """Counts, line integrals, or None if the clues disagree.

    An object lowers counts in the middle of the detector, and raises line integrals there.
    """
    columns = np.ma.masked_invalid(sample).reshape(-1, sample.shape[-1])
    if not columns.std():
        return True if dtype.kind in "ui" and columns.max() > 0 else None
    # Columns of zeros are air among line integrals, but a dead border among counts.
    lit = np.any(columns.filled(0) != 0, axis=0)
    profile, width = columns.mean(axis=0).filled(0)[lit], max(1, int(_EDGE * np.sum(lit)))
    edge, mean = np.median(np.r_[profile[:width], profile[-width:]]), profile.mean()
    if dtype.kind in "ui":
        if edge < 0:  # a signal with an offset, as from an electron microscope
            return False if edge < mean else None
        return True if edge > _BRIGHT * mean else None
    if columns.mean() <= 0 or (columns < 0).mean() > _NEGATIVE:
        return False
    if edge > _MOST_LINE_INTEGRAL and edge > _BRIGHT * mean:
        return True if lit[[0, -1]].all() or edge > mean else None
    if edge < mean or not lit[[0, -1]].any():
        return False
    return True if edge > _FEWEST_COUNTS or _TRANSMISSIONS[0] < edge < _TRANSMISSIONS[1] else None


def open_beam(counts: np.ndarray) -> float:
    """What a ray through air reads."""
    level = float(np.percentile(counts[np.isfinite(counts)], _OPEN_BEAM))
    return 1.0 if abs(level - 1) < _NEARLY_ONE or level <= 0 else level
