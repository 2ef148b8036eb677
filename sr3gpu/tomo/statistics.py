"""Robust measures of a sinogram, quick enough to take for every row of a large scan."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

QUARTILE = 0.6745  # of a normal distribution, which turns a median size into a deviation
_ENOUGH_VIEWS = 200  # for a statistic; more only make it slower
_SMOOTHING = 1 / 64  # of the detector; averaging keeps noise from passing for the object
_OCCUPIED = 0.05  # of the thickest column, in the tenth of the views that see most of it
_LEVELS, _FEWEST_AT_A_LEVEL = 8, 200  # of brightness, and the values that fix the noise at one


def some_views(sinogram: np.ndarray) -> np.ndarray:
    return sinogram[:: max(1, len(sinogram) // _ENOUGH_VIEWS)]


def size_of(data: np.ndarray) -> float:
    return math.sqrt(np.mean(some_views(data) ** 2, dtype=float))


def contrast(sinogram: np.ndarray) -> float:
    low, high = np.percentile(some_views(sinogram), [1, 99])
    return float(high - low)


def spread(deviations: np.ndarray) -> float:
    """Their standard deviation, but for outliers."""
    return float(np.median(np.abs(deviations))) / QUARTILE if deviations.size else 0.0


def noise_by_level(sinogram: np.ndarray, valid: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The noise's deviation as a function of the line integral, since dark rays are the noisiest.

    Third differences along the detector take out all of the object but its edges.
    """
    sinogram, valid = some_views(sinogram), some_views(valid)
    differences = np.diff(sinogram, 3) / math.sqrt(1 + 9 + 9 + 1)
    whole = np.logical_and.reduce([valid[:, k : k + differences.shape[1]] for k in range(4)])
    if not whole.any():
        return np.zeros_like
    levels, differences = (sinogram[:, 1:-2] + sinogram[:, 2:-1])[whole] / 2, differences[whole]
    count = min(_LEVELS, max(1, levels.size // _FEWEST_AT_A_LEVEL))
    groups = np.array_split(np.argsort(levels), count)
    middles = [levels[group[len(group) // 2]] for group in groups]
    deviations = [spread(differences[group]) for group in groups]
    return lambda values: np.interp(values, middles, deviations)


def neighbours(values: np.ndarray, count: int, ends: Literal["edge", "symmetric"]) -> np.ndarray:
    """The `count` columns around each, along a new last axis."""
    margins = [(0, 0)] * (values.ndim - 1) + [(count // 2, count // 2)]
    return sliding_window_view(np.pad(values, margins, ends), count, axis=-1)


def median_of_five(values: np.ndarray) -> np.ndarray:
    """A running median by whole-array comparisons, which are twenty times as fast as sorting."""
    a, b, c, d, e = np.moveaxis(neighbours(values, 5, "edge"), -1, 0)
    low, high = np.minimum, np.maximum
    a, b = high(low(a, b), low(c, d)), low(high(a, b), high(c, d))  # the middle two of four
    return high(low(a, b), low(high(a, b), e))


def percentile(values: np.ndarray, percent: float) -> np.ndarray:
    """Of each column. NumPy's sort is vectorised, and beats its selection."""
    ordered, place = np.sort(values, axis=0), (len(values) - 1) * percent / 100
    below, above = ordered[math.floor(place)], ordered[math.ceil(place)]
    return below + place % 1 * (above - below)


def filled(sinogram: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The sinogram with each invalid datum interpolated between its neighbours in the same view,
    and a view that has none replaced by the nearest that does."""
    sinogram, columns, seen = np.array(sinogram), np.arange(sinogram.shape[1]), valid.any(axis=1)
    if not seen.any():
        return np.zeros_like(sinogram)
    for view in np.flatnonzero(seen & ~valid.all(axis=1)):
        known = valid[view]
        sinogram[view, ~known] = np.interp(columns[~known], columns[known], sinogram[view, known])
    lost, kept = np.flatnonzero(~seen), np.flatnonzero(seen)
    sinogram[lost] = sinogram[kept[np.abs(lost[:, None] - kept).argmin(axis=1)]]
    return sinogram


def occupied_columns(stack: np.ndarray, share: float = _OCCUPIED) -> np.ndarray:
    """`stack` is (view, row, detector), with the air at 0."""
    from scipy.ndimage import uniform_filter1d

    smooth = uniform_filter1d(stack, max(1, int(_SMOOTHING * stack.shape[2])), axis=2)
    profile = np.percentile(smooth, 90, axis=0).max(axis=0)
    return profile > share * max(float(profile.max()), 0)
