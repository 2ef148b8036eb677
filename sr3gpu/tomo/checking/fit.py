"""Whether an image explains its data, and if not, what the rest looks like."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sr3gpu.tomo.alignment.registration import small_displacements
from sr3gpu.tomo.alignment.trial import Trial
from sr3gpu.tomo.corrections.stripes import stripe_offsets
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.statistics import median_of_five, noise_by_level, size_of, spread

_PICTURE = 400  # the most views and columns in the picture of a residual
_ROUGH_COLUMNS = 256
_LEAST_NOISE = 1e-4  # of the data, as a simulation may have none
_SPIKE, _ODD_VIEW = 8, 4  # times the usual residual
_SPELLS = 8  # runs of views, within each of which a slow change stays about the same
_AIR = 0.02  # of the rays, that must be in air for it to be judged
_FINEST_SHIFT = 0.1  # columns; pixels alone make edges seem to move by less
_BY_PIXELS = 0.3  # of the curvature of a projection, that pixels may be off by
_BY_SLICES = 0.5  # the same across rows, where a flat face is seen edge-on
_UNFITTED = 1.5  # noises that the residual keeps of a stripe, and not of a wire


class Limit(NamedTuple):
    """What a pattern must exceed to matter, as shares of both the data and the noise."""

    of_data: float
    of_noise: float


# Each is about twice the most that clean phantoms and measured scans show.
LIMITS = {
    "spikes": Limit(0.015, 0.5),
    "frames": Limit(0.01, 0.5),
    "stripe": Limit(0.08, 3),
    "flicker": Limit(0.01, 0.7),
    "jitter": Limit(0.0025, 0.2),
    "center": Limit(0.0025, 0.2),
    "air": Limit(0.008, 0.55),
    "slow": Limit(0.01, 0.7),
    "all": Limit(0.02, 1.1),
}


@dataclass(frozen=True)
class Fit:
    """How an image's projections differ from the data.

    Attributes:
        over_noise: The residual over the noise, as root mean squares. Near 1 is perfect.
        noise: That of the data, over the data.
        patterns: The residual beyond the noise, over the data: ``"all"`` of it, and the parts that
            look like each kind of flaw.
        by_view, by_column: `over_noise` for each.
        residual: For a picture, at no more than 400 views and columns.
    """

    over_noise: float
    noise: float
    patterns: dict[str, float]
    by_view: np.ndarray = field(repr=False)
    by_column: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)

    @property
    def badness(self) -> float:
        """Above 1, the image does not explain the data."""
        return max(excesses(self.patterns, self.noise).values())

    def figures(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("over_noise", "noise", "patterns", "badness")
        }


def excesses(patterns: dict[str, float], noise: float) -> dict[str, float]:
    """Each pattern over its limit."""
    return {
        name: size / max(LIMITS[name].of_data, LIMITS[name].of_noise * noise)
        for name, size in patterns.items()
    }


def fit_of(
    data: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray | None,
    center: float,
    usual: float = 0,
    hidden_noise: float = 1,
    is_level: bool = True,
) -> Fit:
    """A row with little in it is held against the `usual` `size_of` the others. One that is not
    level sweeps over the object's ends, which would pass for stripes and odd frames. Filtered data
    has `hidden_noise` times as much as its neighbouring columns show."""
    valid = np.ones(data.shape, bool) if weights is None else weights > 0
    size = max(size_of(data), usual) or 1.0
    data, predicted = data / size, predicted / size
    residual = np.where(valid, data - predicted, np.float32(0))
    deviations = hidden_noise * noise_by_level(data, valid)(data)
    deviations = np.maximum(deviations, _LEAST_NOISE).astype(np.float32)
    squares, variances = residual**2, valid * deviations**2
    by_view, by_column = (
        np.sqrt(squares.sum(axis, float) / np.maximum(variances.sum(axis, float), 1e-30))
        for axis in (1, 0)
    )
    misfit, noise = float(squares.mean(dtype=float)), float(variances.mean(dtype=float))
    # What is thinner than a pixel, such as a wire, cannot be fitted.
    bends = np.abs(np.diff(predicted, 2, prepend=predicted[:, :1], append=predicted[:, -1:]))
    beyond = np.sign(residual) * np.maximum(np.abs(residual) - _BY_PIXELS * bends, 0)
    energies = _outlier_energies(beyond, noise) | _slow_energies(data, residual, noise, center)
    energies |= _shift_energies(data, predicted, valid, noise) | {
        "all": float(np.mean(beyond**2, dtype=float)) - noise
    }
    energies |= {} if is_level else dict.fromkeys(["stripe", "frames", "flicker"], 0.0)
    patterns = {name: math.sqrt(max(energies.get(name, 0), 0)) for name in LIMITS}
    picture = residual[:: -(-len(data) // _PICTURE), :: -(-data.shape[1] // _PICTURE)] * size
    return Fit(math.sqrt(misfit / noise), math.sqrt(noise), patterns, by_view, by_column, picture)


def row_of_a_cone(data: np.ndarray, predicted: np.ndarray, row: int) -> np.ndarray:
    """What is predicted of that row of two stacks, with the error of thick slices taken out."""
    five = predicted[:, np.clip(np.arange(row - 2, row + 3), 0, predicted.shape[1] - 1)]
    allowed = _BY_SLICES * np.abs(np.diff(five, 2, axis=1)).max(axis=1)
    return predicted[:, row] + np.clip(data[:, row] - predicted[:, row], -allowed, allowed)


def _outlier_energies(residual: np.ndarray, noise: float) -> dict[str, float]:
    """These and the next are mean squares, less what the noise's variance would give."""
    from scipy.ndimage import median_filter

    views, columns = residual.shape
    sizes = np.abs(residual[:, :: -(-columns // _PICTURE)])
    by_view = np.median(sizes, axis=1)
    around = median_filter(by_view, 2 * (views // _SPELLS) + 5, mode="mirror")
    is_odd = by_view > _ODD_VIEW * np.maximum(around, math.sqrt(noise) / 2)
    usual = max(spread(sizes), math.sqrt(noise))
    suspects = residual[~is_odd & (np.abs(residual).max(axis=1) > _SPIKE * usual)]
    spikes = np.abs(suspects - median_of_five(suspects))
    return {
        "frames": np.sum(residual[is_odd] ** 2, dtype=float) / residual.size,
        "spikes": np.sum(spikes[spikes > _SPIKE * usual] ** 2, dtype=float) / residual.size,
        "flicker": np.sum(np.diff(residual.mean(axis=1)) ** 2) / 2 / views - noise / columns,
    }


def _slow_energies(
    data: np.ndarray, residual: np.ndarray, noise: float, center: float
) -> dict[str, float]:
    count = min(len(data), _SPELLS)
    levels, spells = (
        np.array([part.mean(axis=0) for part in np.array_split(array, count)])
        for array in (data, residual)
    )
    steady, by_chance = np.median(spells, axis=0), count * noise / len(data)
    # No object makes a ray brighter than the open beam, but a flat that does not match may.
    in_air = (changes := (spells - steady) ** 2)[levels < 0]
    by_flats = 0
    if in_air.size > _AIR * levels.size:
        by_flats = min(in_air.mean(), np.mean(levels[levels < 0] ** 2))
    return {
        "slow": changes.mean() - by_chance,
        "air": by_flats - by_chance,
        "stripe": _largest_step(data, steady, noise, center) ** 2,
    }


def _largest_step(data: np.ndarray, steady: np.ndarray, noise: float, center: float) -> float:
    """Of those between two columns that all views share, as at the side of a stripe. An image takes
    up most of one, as a ring, so it is measured in the data."""
    if data.shape[1] < 2:
        return 0.0
    steps = stripe_offsets(np.diff(data), center - 0.5, only_strong=False)
    # Without a mirror image on the detector, it could be the edge of an object about the axis.
    could_be_mirrored = np.abs(np.arange(len(steps)) + 0.5 - center) < min(
        center, len(steps) - center
    )
    is_unfitted = np.abs(np.diff(steady)) > _UNFITTED * math.sqrt(noise)
    return float(np.max(np.abs(steps[could_be_mirrored & is_unfitted]), initial=0))


def _shift_energies(
    data: np.ndarray, predicted: np.ndarray, valid: np.ndarray, noise: float
) -> dict[str, float]:
    """Of shifts that change from view to view, and of smooth ones, which a wrong centre makes."""
    if min(data.shape) < 3:
        return {}
    shifts = small_displacements(data, predicted, valid)
    curvatures = np.mean(valid * np.gradient(predicted, axis=1) ** 2, axis=1)
    energy = np.mean(curvatures * shifts**2) - noise / data.shape[1]
    if energy < _FINEST_SHIFT**2 * curvatures.mean():
        return {}
    return {"jitter" if np.mean(np.diff(shifts) ** 2) > np.mean(shifts**2) else "center": energy}


def rough_fit(
    data: np.ndarray,
    weights: np.ndarray | None,
    geometry: PlanarGeometry,
    usual: float = 0,
    hidden_noise: float = 1,
) -> Fit:
    """That of a quick TV image, at a lower resolution."""
    weights = np.ones_like(data) if weights is None else weights
    attempt = Trial(data, weights, geometry, _ROUGH_COLUMNS)(geometry)
    center = (geometry.center + 0.5) / attempt.scale - 0.5
    return fit_of(
        attempt.data,
        attempt.predicted,
        attempt.weights,
        center,
        usual,
        max(hidden_noise / attempt.scale**2, 1),
    )
