"""Remedies for a poor fit, each tried on a coarse copy of a row before any is named."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sr3gpu.tomo.alignment.center import CenterError, find_center
from sr3gpu.tomo.alignment.shifts import find_shifts
from sr3gpu.tomo.alignment.trial import Trial
from sr3gpu.tomo.corrections import Preprocessing, Rings
from sr3gpu.tomo.corrections.air import air_levels
from sr3gpu.tomo.corrections.hardening import by_consistency, linearised
from sr3gpu.tomo.geometry import FanBeam, PlanarGeometry
from sr3gpu.tomo.statistics import contrast

_COLUMNS, _VIEWS, _SMOOTHING = 192, 200, 0.01  # of the copy, and its λ as in `Trial`
_BLUR = 2  # pixels of the copy, which leave little of a residual's noise
_HELPS = 0.6, 0.82  # of the misfit, and of the blurred one, that a remedy may leave
_LENGTHENINGS = 0.15, 0.4, 1.0, 2.0  # of the thickest path, by the guesses at hardening
_OFF_CENTER, _STEPS = 0.25, (4, 2, 1, 0.5)  # columns worth a change, and those of a search for it
_STEEPEST = 30  # degrees of tilt, beyond which two centres differ for another reason
_ROLLS = 2.4, 1.2, 0.6, 0.3  # degrees, by which a search for a roll steps
_WRONG_CENTER, _TILT = "a wrong centre", "a tilted axis"


class Row(NamedTuple):
    """Corrected line integrals, with their weights."""

    values: np.ndarray
    weights: np.ndarray
    geometry: PlanarGeometry
    off_center: float = 0.0  # its centre less the one that a user gives, about a tilted axis


class Remedy(NamedTuple):
    cause: str
    advice: str
    row: Row


def unexplained(row: Row) -> np.ndarray:
    """What a quick reconstruction leaves, as it is and blurred, relative to the data."""
    from scipy.ndimage import gaussian_filter

    views = np.argsort(row.geometry.angles)[:: -(-len(row.values) // _VIEWS)]
    values, weights, beam = row.values[views], row.weights[views], row.geometry.of_views(views)
    attempt = Trial(values, weights, beam, _COLUMNS, _SMOOTHING)(beam)
    blurred = gaussian_filter((attempt.data - attempt.predicted) * (attempt.weights > 0), _BLUR)
    size = float(np.mean((values - np.percentile(values, 2)) ** 2)) or 1
    return np.maximum(np.array([attempt.misfit, np.mean(blurred**2)]) / size, 1e-30)


class _Tried(NamedTuple):
    left: np.ndarray  # of what was `unexplained`
    cause: str
    advice: str

    @property
    def gain(self) -> float:
        """From 1 up, it helps."""
        return float(np.max(np.log(self.left) / np.log(_HELPS)))


def best_remedy(
    row: Row, ends: dict[int, Row], rolled: Callable[[float], Row | None], unit: int = 1
) -> str | None:
    """The cause and the advice that help most, if any does.

    Args:
        ends: Two rows near the object's ends, by their numbers, if it has such.
        rolled: Gives the row as it is read if the detector is rolled by so many degrees.
        unit: The scan's own columns in each of theirs.
    """
    before = unexplained(row)
    remedies = itertools.chain(_centred(row, unit), _candidates(row))
    tried = [_Tried(unexplained(remedy.row) / before, *remedy[:2]) for remedy in remedies]
    tried += _rolled(rolled, before) if ends else []
    if len(ends) == 2 and (tilt := _tilted(ends)) and tilt.gain >= 1:
        tried = [each for each in tried if each.cause != _WRONG_CENTER] + [tilt]
    if not (helpful := [each for each in tried if each.gain >= 1]):
        return None
    best = min(helpful, key=lambda each: each.left.prod())
    share = f"{1 - min(best.left):.0%}"
    reason = f"as mending that on a coarse copy took {share} off the misfit"
    return f"{best.cause}, {reason}: {best.advice}"


def _rolled(row_at: Callable[[float], Row | None], before: np.ndarray) -> list[_Tried]:
    @functools.cache
    def left(degrees: float) -> np.ndarray:
        return unexplained(row) / before if (row := row_at(degrees)) else np.ones(2)

    best = 0.0
    for step in _ROLLS:
        best = min([best, best - step, best + step], key=lambda degrees: left(degrees).prod())
    # Interpolating across rows also smooths, and as much for a roll the other way.
    tried = _Tried(left(best) / np.minimum(left(-best), 1), _TILT, f"try `tilt={best:.2g}`")
    return [tried] if abs(best) > _ROLLS[-1] else []


def _tilted(ends: dict[int, Row]) -> _Tried | None:
    """If those two rows want their centres moved by clearly different amounts."""
    (low, first), (high, second) = ends.items()
    remedied = [next(_centred(row, 1), Remedy("", "", row)).row for row in (first, second)]
    lower, upper = (row.geometry.center for row in remedied)
    a, b = lower - first.geometry.center, upper - second.geometry.center
    degrees = math.degrees(math.atan2(upper - lower, high - low))
    if abs(a - b) < max(2 * _OFF_CENTER, abs(a + b) / 2) or abs(degrees) > _STEEPEST:
        return None
    left = sum(map(unexplained, remedied)) / (unexplained(first) + unexplained(second))
    return _Tried(left, _TILT, f"try `tilt={degrees:.2g}`")


def _centred(row: Row, unit: int) -> Iterator[Remedy]:
    def at(center: float) -> Row:
        return row._replace(geometry=row.geometry.changed(center=center))

    try:
        center = find_center(row.values * row.weights.any(axis=1, keepdims=True), row.geometry)
    except CenterError:
        center, misfit = row.geometry.center, functools.cache(lambda c: unexplained(at(c))[1])
        for step in np.array(_STEPS) * max(row.geometry.detectors / _COLUMNS, 1):
            center = min([center, center - step, center + step], key=misfit)
    if abs(center - row.geometry.center) > _OFF_CENTER:
        advised = (center - row.off_center + 0.5) * unit - 0.5
        yield Remedy(_WRONG_CENTER, f"try `center={advised:.2f}`", at(center))


def _candidates(row: Row) -> Iterator[Remedy]:
    values, weights, beam, _ = row

    def corrected(cause: str, advice: str, steps: Preprocessing) -> Iterator[Remedy]:
        with contextlib.suppress(ValueError):  # as when it would mask nearly everything
            found = steps(values, weights, beam)
            if not np.array_equal(found.sinogram, values):
                yield Remedy(cause, advice, Row(found.sinogram, found.weights, beam))

    cause = "zingers or frames that lost the beam"
    yield from corrected(cause, "use `outliers='auto'`", Preprocessing(True))
    flicker = Preprocessing(False, air_levels(values, forced=True))
    yield from corrected("a beam whose brightness strays from its flats", "add `air='on'`", flicker)
    stripes = Preprocessing(False, corrections=(Rings(faint_stripes=True, wide_stripes=True),))
    yield from corrected("stripes, which make rings", "add `rings='all'`", stripes)

    if isinstance(beam, FanBeam):
        other = row._replace(geometry=beam.changed(angles=-beam.angles))
        yield Remedy("a fan that turns the other way", "change `direction`", other)
    if beam.shifts is None and (shifted := find_shifts(values, weights, beam)):
        cause = "views that are shifted from one another"
        yield Remedy(cause, "use `shifts='auto'`", row._replace(geometry=shifted))
    for coefficient in _hardenings(row):
        remedied = row._replace(values=linearised(values, [coefficient]))
        yield Remedy("beam hardening", f"try `hardening={coefficient:.3g}`", remedied)


def _hardenings(row: Row) -> Sequence[float]:
    if found := by_consistency(row.values[:, None], row.geometry).coefficients:
        return [found[0] + math.fsum(found[1:]) * contrast(row.values)]
    thickest = contrast(row.values)
    return [share / thickest for share in _LENGTHENINGS] if thickest else []
