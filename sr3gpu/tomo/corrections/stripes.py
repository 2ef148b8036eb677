"""Faults that stay in one column of the detector, and so make rings."""

from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.tomo.statistics import (
    contrast,
    group_means,
    median,
    median_of_five,
    neighbours,
    percentiles,
    running_median,
    some_views,
)

_FEWEST_VIEWS = 8  # for an offset to be seen to persist
_GROUPS = 16  # of views; averaging each lets a faint stripe stand out from the noise
_WINDOW = 9  # columns of the running median, which finds stripes up to 4 wide
_STRONG = 7  # times the usual offset, which noise does not reach
_VISIBLE = 0.003  # of the contrast, below which a stripe's ring does not show
_STEADY = 2  # times its variation between groups
_NEAR_THE_AXIS = 4  # columns, within which a wire stays put as a stripe does

_FEWEST_FOR_ERRATIC = 20  # views, or an edge of the object could be in too many of them
_MOSTLY = 70  # the percentile of a column's straying that counts
_ERRATIC, _HARMFUL = 6, 0.03  # times the straying of the columns nearby, and the contrast
_NEARBY, _RANK = 15, -3  # an edge of the object disturbs several columns, and a fault one or two


class Profiles(NamedTuple):
    """All that a search for stripes needs of a sinogram, and little enough to fetch."""

    groups: Array  # the means of runs of views
    contrast: Array

    @classmethod
    def of(cls, sinogram: Array, count: int = _GROUPS) -> "Profiles":
        return cls(group_means(sinogram, count), contrast(sinogram))

    def less(self, offsets: np.ndarray) -> "Profiles":
        return Profiles(self.groups - offsets, self.contrast)


def stripe_offsets(profiles: Profiles, center: float, only_strong: bool) -> np.ndarray:
    """Each column's offset from its neighbours that persists through the views.

    A running median follows the object's edges, so they are not mistaken for stripes. Nor is a thin
    wall around the axis, which shows on both sides of the centre.
    """
    groups = profiles.groups.astype(np.float32)
    if len(groups) < _FEWEST_VIEWS:
        return np.zeros(groups.shape[1], groups.dtype)
    offsets = groups - running_median(groups, _WINDOW)
    found, columns = median(offsets, axis=0), np.arange(groups.shape[1])
    size = np.abs(found)
    stands_out = size > _STRONG * np.median(size)
    strong = stands_out & (size > _VISIBLE * profiles.contrast)
    is_object = stands_out & _is_mirrored(size, center)
    is_object |= only_strong & (np.abs(columns - center) < _NEAR_THE_AXIS)
    persists = size > _STEADY * percentiles(np.abs(offsets - found), 80, axis=0)[0]
    return found * (~is_object & ((strong & persists) if only_strong else (persists | ~strong)))


def erratic_columns(sinogram: Array, center: float) -> Array:
    """Which columns stray from their neighbours, view by view, far more than the others do."""
    xp, columns = array_namespace(sinogram), np.arange(sinogram.shape[1])
    if len(sinogram) < _FEWEST_FOR_ERRATIC:
        return xp.zeros(len(columns), dtype=bool)
    sinogram = some_views(sinogram)
    offsets = sinogram - median_of_five(sinogram)
    (straying,) = percentiles(xp.abs(offsets - median(offsets, axis=0)), _MOSTLY, axis=0)
    nearby = xp.asarray(neighbours(columns, _NEARBY, "symmetric").copy())
    usual = xp.sort(straying[nearby], stable=False)[:, _RANK]
    erratic = (straying > _ERRATIC * usual) & (straying > _HARMFUL * contrast(sinogram))
    is_far = xp.asarray(np.abs(columns - center) >= _NEAR_THE_AXIS)
    return erratic & is_far & ~_is_mirrored(straying, center)


def _is_mirrored(sizes: Array, center: float) -> Array:
    """Where the like shows on the other side of the axis too, so that it is the object's."""
    backend, last = backend_for(sizes), len(sizes) - 1
    places, nearby = 2 * center - np.arange(last + 1), backend.running_extreme(sizes, 1, True)
    ends = np.clip([np.floor(places), np.ceil(places)], 0, last).astype(int)
    fractions = np.array([1 - places % 1, places % 1]) * ((places >= 0) & (places <= last))
    return (nearby[backend.xp.asarray(ends)] * backend.from_host(fractions)).sum(axis=0) > sizes / 2
