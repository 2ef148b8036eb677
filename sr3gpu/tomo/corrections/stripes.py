"""Faults that stay in one column of the detector, and so make rings."""

import numpy as np

from sr3gpu.tomo.statistics import (
    contrast,
    median_of_five,
    neighbours,
    percentile,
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


def stripe_offsets(sinogram: np.ndarray, center: float, only_strong: bool) -> np.ndarray:
    """Each column's offset from its neighbours that persists through the views.

    A running median follows the object's edges, so they are not mistaken for stripes. Nor is a thin
    wall around the axis, which shows on both sides of the centre.
    """
    if len(sinogram) < _FEWEST_VIEWS:
        return np.zeros(sinogram.shape[1], sinogram.dtype)
    parts = np.array_split(sinogram, min(len(sinogram), _GROUPS))
    groups = np.array([part.mean(axis=0) for part in parts])
    offsets = groups - np.median(neighbours(groups, _WINDOW, "edge"), axis=-1)
    found, columns = np.median(offsets, axis=0), np.arange(sinogram.shape[1])
    size = np.abs(found)
    stands_out = size > _STRONG * np.median(size)
    strong = stands_out & (size > _VISIBLE * contrast(sinogram))
    is_object = stands_out & _is_mirrored(size, center)
    is_object |= only_strong & (np.abs(columns - center) < _NEAR_THE_AXIS)
    persists = size > _STEADY * np.percentile(np.abs(offsets - found), 80, axis=0)
    return found * (~is_object & ((strong & persists) if only_strong else (persists | ~strong)))


def erratic_columns(sinogram: np.ndarray, center: float) -> np.ndarray:
    """Which columns stray from their neighbours, view by view, far more than the others do."""
    if len(sinogram) < _FEWEST_FOR_ERRATIC:
        return np.zeros(sinogram.shape[1], bool)
    sinogram, columns = some_views(sinogram), np.arange(sinogram.shape[1])
    offsets = sinogram - median_of_five(sinogram)
    straying = percentile(np.abs(offsets - percentile(offsets, 50)), _MOSTLY)
    usual = np.sort(neighbours(straying, _NEARBY, "symmetric"))[:, _RANK]
    erratic = (straying > _ERRATIC * usual) & (straying > _HARMFUL * contrast(sinogram))
    return erratic & ~_is_mirrored(straying, center) & (np.abs(columns - center) >= _NEAR_THE_AXIS)


def _is_mirrored(sizes: np.ndarray, center: float) -> np.ndarray:
    """Where the like shows on the other side of the axis too, so that it is the object's."""
    columns, nearby = np.arange(len(sizes)), neighbours(sizes, 3, "edge").max(axis=-1)
    return np.interp(2 * center - columns, columns, nearby, 0, 0) > sizes / 2
