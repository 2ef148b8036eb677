"""Each view's shift across the axis, by matching it to the projection of a rough image."""

from collections.abc import Callable

import numpy as np

from sr3gpu.tomo.alignment.registration import moved, small_displacements, whole_displacements
from sr3gpu.tomo.alignment.trial import Attempt, Trial
from sr3gpu.tomo.corrections.air import air_columns
from sr3gpu.tomo.geometry import PlanarGeometry

_FEWEST_VIEWS, _FEWEST_COLUMNS = 12, 24  # with fewer, an image fits any shifts
_COLUMNS = (128, 256, 512)  # of successive trials, which find shifts to about a twentieth of one
_FARTHEST = 1 / 8  # of the detector, that a view is searched for at a step
_MOST_STEPS, _SETTLED = 20, 0.01  # in a trial's columns
_MOMENTUM = 0.6  # as the image takes up most of a shift that neighbouring views share
_HARMLESS = 0.15  # columns, as a root mean square
_WORTH_TRYING = 0.2  # of the misfit beyond the noise, that the first step must remove
_CONVINCING = 0.75  # the same for the result
_BY_CHANCE = 10  # times the noise that as many free numbers would fit


def find_shifts(
    sinogram: np.ndarray, weights: np.ndarray, geometry: PlanarGeometry
) -> PlanarGeometry | None:
    """The geometry with its shifts and centre, or None unless they clearly explain the data better.

    Shifts that the whole object could have made by standing elsewhere are left out.
    """
    seen = np.count_nonzero(weights, axis=1) > 0
    if np.count_nonzero(seen) < _FEWEST_VIEWS or geometry.detectors < _FEWEST_COLUMNS:
        return None

    def shifted(shifts: np.ndarray) -> PlanarGeometry:
        return _with_shifts(geometry, shifts, seen)

    trial, found = Trial(sinogram, weights, geometry, _COLUMNS[0]), geometry
    before = attempt = trial(geometry)
    if (by_mass := _by_mass(sinogram, seen, geometry)) is not None:
        other = trial(shifted(by_mass), afresh=True)
        if _explains(before, other.misfit, _WORTH_TRYING):
            found, attempt = shifted(by_mass), other
    if found is geometry and not _looks_shifted(attempt, seen, shifted):
        return None

    for columns in _COLUMNS:
        trial, change = Trial(sinogram, weights, found, columns), 0
        for _ in range(_MOST_STEPS):
            step = _displacements(attempt := trial(found))
            offsets = found.centers - geometry.center
            momentum = _MOMENTUM * change * (np.abs(step) < 1)
            found = shifted(offsets + attempt.scale * step + momentum)
            change = found.centers - geometry.center - offsets
            if _rms(change) < _SETTLED * attempt.scale:
                break
        if columns >= geometry.detectors:
            break
    after, before = trial(found, afresh=True), trial(geometry, afresh=True)
    is_large = _rms(found.centers - found.center) > _HARMLESS
    return found if is_large and _explains(before, after.misfit, _CONVINCING) else None


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _explains(before: Attempt, misfit: float, share: float) -> bool:
    by_chance = _BY_CHANCE * before.noise / before.data.shape[1]
    return before.misfit - misfit > max(share * before.excess, by_chance)


def _looks_shifted(
    attempt: Attempt, seen: np.ndarray, shifted: Callable[..., PlanarGeometry]
) -> bool:
    step = _displacements(attempt)
    left = attempt.data - moved(attempt.predicted, step)
    misfit = float(np.average(left**2, weights=attempt.weights))
    found = shifted(attempt.scale * step)
    is_large = _rms(found.centers - found.center) > _HARMLESS / 3  # the image hides the rest
    return is_large and _explains(attempt, misfit, _WORTH_TRYING)


def _displacements(attempt: Attempt) -> np.ndarray:
    data, predicted = attempt.data, attempt.predicted
    whole = whole_displacements(data, predicted, int(_FARTHEST * data.shape[1]))
    rest = small_displacements(data, moved(predicted, whole), attempt.weights)
    return whole + np.clip(rest, -1, 1)


def _rigid(geometry: PlanarGeometry) -> np.ndarray:
    """The shifts of a moved axis, and of an object that is moved in x or in y."""
    angles = geometry.angles
    return np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])


def _with_shifts(geometry: PlanarGeometry, offsets: np.ndarray, seen: np.ndarray) -> PlanarGeometry:
    rigid = _rigid(geometry)
    parts = np.linalg.lstsq(rigid[seen], offsets[seen])[0]
    center = geometry.center + float(parts[0])
    return geometry.changed(center=center, shifts=(offsets - rigid @ parts) * seen)


def _by_mass(sinogram: np.ndarray, seen: np.ndarray, geometry: PlanarGeometry) -> np.ndarray | None:
    """A view's centre of mass is that of the object, if all of it is in sight. None if that gives
    nothing but a smooth path."""
    masses = sinogram.sum(axis=1, dtype=float)
    if len(air_columns(sinogram)) < 2 or not (masses[seen] > 0).all():
        return None
    offsets = sinogram @ np.arange(geometry.detectors) / np.where(seen, masses, 1) - geometry.center
    left = _with_shifts(geometry, offsets, seen)
    return offsets if _rms(left.centers - left.center) > _HARMLESS else None
