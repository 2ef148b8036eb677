"""Robust measures of a sinogram, quick enough to take for every row of a large scan.

Those that take an `Array` work on NumPy or CuPy, and never wait for the device.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from array_api_compat import array_namespace
from numpy.lib.stride_tricks import sliding_window_view

from sr3gpu._types import Array, Scalar
from sr3gpu.backends import backend_for

QUARTILE = 0.6745  # of a normal distribution, which turns a median size into a deviation
_ENOUGH_VIEWS = 200  # for a statistic; more only make it slower
_SMOOTHING = 1 / 64  # of the detector; averaging keeps noise from passing for the object
_OCCUPIED = 0.05  # of the thickest column, in the tenth of the views that see most of it
_LEVELS, _FEWEST_AT_A_LEVEL = 8, 200  # of brightness, and the values that fix the noise at one


def some_views(sinogram: Array) -> Array:
    return sinogram[:: max(1, len(sinogram) // _ENOUGH_VIEWS)]


def rms(data: Array) -> Scalar:
    xp = array_namespace(data)
    return xp.sqrt(xp.mean(xp.astype(some_views(data), xp.float64) ** 2))


def percentiles(values: Array, *percents: float, axis: int | None = None) -> list[Array]:
    """By sorting, which NumPy vectorises and CuPy need not wait for."""
    xp = array_namespace(values)
    lines = values.ravel() if axis is None else xp.moveaxis(values, axis, -1)
    ordered = xp.sort(xp.asarray(lines, copy=True, order="C"), stable=False)

    def at(place: float) -> Array:
        below, above = ordered[..., math.floor(place)], ordered[..., math.ceil(place)]
        return below + place % 1 * (above - below)

    return [at((ordered.shape[-1] - 1) * percent / 100) for percent in percents]


def median(values: Array, axis: int | None = None) -> Array:
    return percentiles(values, 50, axis=axis)[0]


def contrast(sinogram: Array) -> Scalar:
    low, high = percentiles(some_views(sinogram), 1, 99)
    return high - low


def mad_sigma(deviations: np.ndarray) -> float:
    """Their standard deviation, but for outliers."""
    return float(np.median(np.abs(deviations))) / QUARTILE if deviations.size else 0.0


def group_means(sinogram: Array, count: int) -> Array:
    """Of that many runs of consecutive views, or of single views if there are fewer."""
    xp, count = array_namespace(sinogram), min(count, len(sinogram))
    length, longer = divmod(len(sinogram), count)
    parts = sinogram[: longer * (length + 1)], sinogram[longer * (length + 1) :]
    pairs = zip(parts, (length + 1, length), strict=True)
    runs = (part.reshape(-1, n, part.shape[1]) for part, n in pairs if part.size)
    return xp.concat([run.mean(axis=1, dtype=float) for run in runs])


class Noise(NamedTuple):
    """Its deviation as a function of the line integral, since dark rays are the noisiest."""

    levels: Array
    deviations: Array

    def __call__(self, values: Array) -> Array:
        return backend_for(self.levels).piecewise_linear(values, *self)


def noise_by_level(sinogram: Array, valid: Array) -> Noise:
    """Third differences along the detector take out all of the object but its edges."""
    xp, sinogram, valid = array_namespace(sinogram), some_views(sinogram), some_views(valid)
    if sinogram.shape[1] < 4:
        return Noise(*xp.zeros((2, 1), dtype=sinogram.dtype))
    whole = (valid[:, :-3] & valid[:, 1:-2] & valid[:, 2:-1] & valid[:, 3:]).ravel()
    sizes = xp.abs(xp.diff(sinogram, n=3)).ravel() / (QUARTILE * math.sqrt(1 + 9 + 9 + 1))
    levels = (sinogram[:, 1:-2] + sinogram[:, 2:-1]).ravel() / 2
    # Groups of one size, drawn evenly from the values that are whole, however few those are.
    count = min(_LEVELS, max(1, whole.size // _FEWEST_AT_A_LEVEL))
    ranks = xp.arange(whole.size // count * count).reshape(count, -1)
    order = xp.argsort(xp.where(whole, levels, math.inf), stable=False)
    groups = order[ranks * whole.sum() // ranks.size]
    middles = groups[:, groups.shape[1] // 2]
    found = levels[middles], median(sizes[groups], axis=1)
    return Noise(*(xp.where(whole[middles], each, 0) for each in found))


def neighbours(values: np.ndarray, count: int, ends: Literal["edge", "symmetric"]) -> np.ndarray:
    """The `count` columns around each, along a new last axis."""
    margins = [(0, 0)] * (values.ndim - 1) + [(count // 2, count // 2)]
    return sliding_window_view(np.pad(values, margins, ends), count, axis=-1)


def running_median(values: np.ndarray, count: int) -> np.ndarray:
    """Of an odd number of columns."""
    return np.sort(neighbours(values, count, "edge"))[..., count // 2]


def median_of_five(values: Array) -> Array:
    """The same by whole-array comparisons, which are twenty times as fast as sorting."""
    return backend_for(values).median_of_five(values)


def filled(sinogram: Array, valid: Array) -> Array:
    """The sinogram with each invalid datum interpolated between its neighbours in the same view,
    and a view that has none replaced by the nearest that does."""
    return backend_for(sinogram).filled(sinogram, valid)


def occupied_columns(stack: np.ndarray, share: float = _OCCUPIED) -> np.ndarray:
    """`stack` is (view, row, detector), with the air at 0."""
    from scipy.ndimage import uniform_filter1d

    smooth = uniform_filter1d(stack, max(1, int(_SMOOTHING * stack.shape[2])), axis=2)
    profile = np.percentile(smooth, 90, axis=0).max(axis=0)
    return profile > share * max(float(profile.max()), 0)
