"""Whether an image explains its data, and if not, what the rest looks like."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from sr3gpu._types import Array, Scalar
from sr3gpu.backends import backend_for
from sr3gpu.backends.records import ViewSums
from sr3gpu.tomo.alignment.trial import Trial
from sr3gpu.tomo.corrections.stripes import Profiles, stripe_offsets
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.statistics import (
    QUARTILE,
    Noise,
    group_means,
    median,
    median_of_five,
    noise_by_level,
    rms,
)

_PICTURE = 400  # the most views and columns in the picture of a residual
_ROUGH_COLUMNS = 256
_LEAST_NOISE = 1e-4  # of the data, as a simulation may have none
_SPIKE, _ODD_VIEW = 8, 4  # times the usual residual
_VIEW_BLOCKS = 8  # runs of views, within each of which a slow change stays about the same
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
    def max_threshold_ratio(self) -> float:
        """Above 1, the image does not explain the data."""
        return threshold_ratio(self.figures())

    badness = max_threshold_ratio  # its name in earlier releases

    def figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("over_noise", "noise", "patterns")}


def threshold_ratio(figures: dict[str, Any]) -> float:
    return max(excesses(figures["patterns"], figures["noise"]).values())


def excesses(patterns: dict[str, float], noise: float) -> dict[str, float]:
    """Each pattern over its limit."""
    limits = {name: max(of_data, of_noise * noise) for name, (of_data, of_noise) in LIMITS.items()}
    return {name: size / limits[name] for name, size in patterns.items()}


class Measures(NamedTuple):
    """What `Fit` is worked out from, which is little enough to fetch. All but the picture are for
    data that has been divided by its size."""

    sums: Array  # of `ViewSums`
    column_squares: Array
    column_variances: Array
    usual_sizes: Array  # of each view's residual, beyond what pixels explain
    spikes: Array  # each view's sum of their squares
    levels: Array  # the means of a few runs of views, in the data
    view_block_means: Array  # and in the residual
    steps: Array  # the `Profiles` of the differences between columns
    contrast_of_steps: Array
    picture: Array


def measure(
    data: Array,
    predicted: Array,
    weights: Array | None,
    reference_rms: float = 0,
    hidden_noise: float = 1,
) -> Measures:
    """On the arrays' device, and without waiting for it.

    A row with little in it is held against the `reference_rms` of the others. Filtered data has
    `hidden_noise` times as much as its neighbouring columns show.
    """
    backend, xp, (views, columns) = backend_for(data), array_namespace(data), data.shape
    valid = xp.ones(data.shape, dtype=bool) if weights is None else weights > 0
    size = xp.maximum(rms(data), reference_rms).astype(data.dtype)
    size = size + (size == 0)
    data, predicted = data / size, (predicted / size).astype(data.dtype, copy=False)
    levels, deviations = noise_by_level(data, valid)
    noise = Noise(levels, xp.maximum(float(hidden_noise) * deviations, _LEAST_NOISE))
    # What is thinner than a pixel, such as a wire, cannot be fitted.
    compared = backend.compare_views(data, predicted, valid, noise(data), _BY_PIXELS)
    residual, variances, beyond, sums = compared
    sizes = xp.abs(beyond[:, :: (step := -(-columns // _PICTURE))])
    deviation = xp.sqrt(ViewSums(*sums).variances.sum() / data.size)
    steps = xp.diff(data) if columns > 1 else 0 * data
    profiles = Profiles.of(steps)
    return Measures(
        sums,
        (residual * residual).sum(axis=0),
        variances.sum(axis=0),
        median(sizes, axis=1),
        _spikes(beyond, _SPIKE * xp.maximum(median(sizes) / QUARTILE, deviation)),
        group_means(data, _VIEW_BLOCKS),
        group_means(residual, _VIEW_BLOCKS),
        profiles.groups,
        profiles.contrast,
        residual[:: -(-views // _PICTURE), ::step] * size,
    )


def _spikes(residual: Array, limit: Scalar) -> Array:
    xp = array_namespace(residual)
    is_large, found = xp.abs(residual) > limit, xp.zeros(len(residual), dtype=residual.dtype)
    if len(views := backend_for(residual).rows_to_search(is_large)):
        spikes = xp.abs((suspects := residual[views]) - median_of_five(suspects))
        has_any = is_large[views].any(axis=1)
        found[views] = (spikes * spikes * (spikes > limit)).sum(axis=1) * has_any
    return found


def judge(fetched: Sequence[np.ndarray], center: float, is_circular_orbit: bool = True) -> Fit:
    """From `Measures` on the host. Off a circular orbit, a row sweeps over the object's ends, which
    would pass for stripes and odd frames."""
    arrays = [*(np.array(each, float) for each in fetched[:-1]), np.array(fetched[-1])]
    m = Measures(*arrays)
    sums, columns = ViewSums(*m.sums), len(m.column_squares)
    pairs = sums[:2], (m.column_squares, m.column_variances)
    by_view, by_column = (np.sqrt(squares / np.maximum(noise, 1e-30)) for squares, noise in pairs)
    misfit, noise = sums.squares.mean() / columns, sums.variances.mean() / columns
    energies = _outlier_energies(m, sums, noise) | _slow_energies(m, noise, center)
    energies |= _shift_energies(sums, columns, noise)
    energies["all"] = sums.squares_beyond.mean() / columns - noise
    energies |= {} if is_circular_orbit else dict.fromkeys(["stripe", "frames", "flicker"], 0.0)
    patterns = {name: math.sqrt(max(energies.get(name, 0), 0)) for name in LIMITS}
    over_noise = math.sqrt(float(misfit) / float(noise))
    return Fit(over_noise, math.sqrt(noise), patterns, by_view, by_column, m.picture)


def row_of_a_cone(data: Array, predicted: Array, row: int) -> Array:
    """What is predicted of that row of two stacks, with the error of thick slices taken out."""
    xp, rows = array_namespace(data), np.clip(np.arange(row - 2, row + 3), 0, data.shape[1] - 1)
    allowed = _BY_SLICES * xp.abs(xp.diff(predicted[:, xp.asarray(rows)], n=2, axis=1)).max(axis=1)
    residual = data[:, row] - predicted[:, row]
    return predicted[:, row] + xp.minimum(xp.maximum(residual, -allowed), allowed)


def _outlier_energies(m: Measures, sums: ViewSums, noise: float) -> dict[str, float]:
    """These and the next are mean squares, less what the noise's variance would give."""
    from scipy.ndimage import median_filter

    views, columns = len(m.spikes), len(m.column_squares)
    around = median_filter(m.usual_sizes, 2 * (views // _VIEW_BLOCKS) + 5, mode="mirror")
    is_odd = m.usual_sizes > _ODD_VIEW * np.maximum(around, math.sqrt(noise) / 2)
    return {
        "frames": sums.squares_beyond[is_odd].sum() / views / columns,
        "spikes": m.spikes[~is_odd].sum() / views / columns,
        "flicker": np.sum(np.diff(sums.beyond / columns) ** 2) / 2 / views - noise / columns,
    }


def _slow_energies(m: Measures, noise: float, center: float) -> dict[str, float]:
    steady = median(m.view_block_means, axis=0)
    by_chance = len(m.view_block_means) * noise / len(m.spikes)
    # No object makes a ray brighter than the open beam, but a flat that does not match may.
    in_air = (changes := (m.view_block_means - steady) ** 2)[m.levels < 0]
    by_flats = 0
    if in_air.size > _AIR * m.levels.size:
        by_flats = min(in_air.mean(), np.mean(m.levels[m.levels < 0] ** 2))
    step = _largest_step(Profiles(m.steps, m.contrast_of_steps), steady, noise, center)
    return {"slow": changes.mean() - by_chance, "air": by_flats - by_chance, "stripe": step**2}


def _largest_step(profiles: Profiles, steady: np.ndarray, noise: float, center: float) -> float:
    """Of those between two columns that all views share, as at the side of a stripe. An image takes
    up most of one, as a ring, so it is measured in the data."""
    if len(steady) < 2:
        return 0.0
    steps = stripe_offsets(profiles, center - 0.5, only_strong=False)
    # Without a mirror image on the detector, it could be the edge of an object about the axis.
    reach = min(center, len(steps) - center)
    could_be_mirrored = np.abs(np.arange(len(steps)) + 0.5 - center) < reach
    is_unfitted = np.abs(np.diff(steady)) > _UNFITTED * math.sqrt(noise)
    return float(np.max(np.abs(steps[could_be_mirrored & is_unfitted]), initial=0))


def _shift_energies(sums: ViewSums, columns: int, noise: float) -> dict[str, float]:
    """Of shifts that change from view to view, and of smooth ones, which a wrong centre makes."""
    if min(len(sums.slopes), columns) < 3:
        return {}
    # A Gauss–Newton step, in which an offset of a whole view does not count.
    mean = sums.slopes / np.maximum(sums.entries, 1)
    curvatures = sums.squared_slopes - mean * sums.slopes
    least = 1e-3 * curvatures.mean() + 1e-30
    shifts = (mean * sums.residual - sums.products) / np.maximum(curvatures, least)
    energy = (np.mean(sums.squared_slopes * shifts**2) - noise) / columns
    if energy < _FINEST_SHIFT**2 * sums.squared_slopes.mean() / columns:
        return {}
    return {"jitter" if np.mean(np.diff(shifts) ** 2) > np.mean(shifts**2) else "center": energy}


def rough_fit(
    data: np.ndarray,
    weights: np.ndarray | None,
    geometry: PlanarGeometry,
    reference_rms: float = 0,
    hidden_noise: float = 1,
) -> Fit:
    """That of a quick TV image, at a lower resolution."""
    weights = np.ones_like(data) if weights is None else weights
    attempt = Trial(data, weights, geometry, _ROUGH_COLUMNS)(geometry)
    center = (geometry.center + 0.5) / attempt.scale - 0.5
    noise = max(hidden_noise / attempt.scale**2, 1)
    measures = measure(attempt.data, attempt.predicted, attempt.weights, reference_rms, noise)
    return judge(measures, center)
