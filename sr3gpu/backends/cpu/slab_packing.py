"""Copies of a few slices in which each pixel, or each ray, holds one or two vectors of slices."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, load, load_first, store, store_first
from sr3gpu.backends.cpu.padding import aligned_array, whole_vectors
from sr3gpu.backends.cpu.threads import compiled, in_parallel

STRIP = 16  # the most lines that are taken at one go. A tile has room for whole strips
OFFSET = np.empty(0, np.uint32)  # has the dtype of the tables that point into these copies
_TILE_BYTES = 850_000  # leaves room in the second-level cache for the rays that pass through
_VECTORS = np.arange(LANES) * LANES  # where the rows of a square start


class Region(NamedTuple):
    top: int
    left: int
    rows: int
    columns: int


def regions(image_shape: tuple[int, int], pixel_bytes: int) -> list[Region]:
    """Cut an image into nearly equal parts that each fit in cache. The first is the largest."""
    most = math.isqrt(_TILE_BYTES // pixel_bytes) // STRIP

    def cut(length: int) -> list[tuple[int, int]]:
        strips = math.ceil(length / STRIP)
        parts = math.ceil(strips / most)
        edges = [min(math.ceil(strips * k / parts) * STRIP, length) for k in range(parts + 1)]
        return [(start, stop - start) for start, stop in itertools.pairwise(edges)]

    down, across = map(cut, image_shape)
    return [Region(top, left, rows, columns) for top, rows in down for left, columns in across]


class Tile:
    """A reusable buffer of (row, column, slice), for regions no larger than the one given.

    It has one pixel of margin before the region and two after, as a ray that misses the region is
    moved to the first or the last but one of those.
    """

    def __init__(self, largest: Region, depth: int, dtype: np.dtype) -> None:
        rows, columns = (math.ceil(n / STRIP) * STRIP for n in (largest.rows, largest.columns))
        # With five more, neither a column nor a diagonal crowds into a few sets of the cache.
        self.pixels = aligned_array((rows + 3, columns + 5, depth), dtype)
        self._square = aligned_array((LANES, LANES), dtype)

    def fill(self, volume: Array, region: Region) -> None:
        """From the volume's first slices, with zeros around them."""
        self.pixels[0] = self.pixels[region.rows + 1 :] = 0
        self.pixels[:, 0] = self.pixels[:, region.columns + 1 :] = 0
        _pack(0, region.rows, *self._layout(volume, region))

    def empty_into(self, volume: Array, region: Region) -> None:
        _unpack(0, region.rows, *self._layout(volume, region))

    def _layout(self, volume: Array, region: Region) -> tuple[Any, ...]:
        slices, rows, columns = volume.shape
        planes = region.top * columns + region.left, columns, rows * columns, slices, region.columns
        return volume, planes, self.pixels, self.pixels.shape[1] + 1, self._square


def ray_pitch(detectors: int, margin: int) -> int:
    """The rays kept for a view. An odd number spreads the views over all the sets of the cache."""
    return (whole_vectors(detectors) + 2 * margin) | 1


class PackedRays:
    """A reusable buffer of (view, ray, slice), with zeros for `margin` rays at each end."""

    def __init__(
        self, shape: tuple[int, int], depth: int, dtype: np.dtype, margin: int = 0
    ) -> None:
        pitch = ray_pitch(shape[1], margin)
        self.rays, self._margin = aligned_array((shape[0], pitch, depth), dtype), margin
        self.rays.fill(0)

    def fill(self, stack: Array, first: int) -> None:
        """From the slices that start at `first`."""
        self._copy(_pack, stack, first)

    def empty_into(self, stack: Array, first: int) -> None:
        self._copy(_unpack, stack, first)

    def _copy(self, loop: Any, stack: Array, first: int) -> None:
        views, slices, detectors = stack.shape
        planes = first * detectors, slices * detectors, detectors, slices - first, detectors

        def copy(start: int, stop: int) -> None:
            square = aligned_array((LANES, LANES), stack.dtype)
            loop(start, stop, stack, planes, self.rays, self._margin, square)

        in_parallel(copy, views, cost=self.rays[0].size)


@compiled
def _pack(
    start: int, stop: int, array: Array, planes: Any, packed: Array, corner: int, square: Array
) -> None:
    """Copy a range of lines to `packed`, from its pixel or ray number `corner` on. They are written
    in whole squares, with zeros for missing slices and entries."""
    (first, line_stride, slice_stride, slices, length), (_, pitch, depth) = planes, packed.shape
    for line in range(start, stop):
        for z in range(0, depth, LANES):
            for k in range(0, length, LANES):
                for lane in range(LANES):
                    source = first + line * line_stride + (z + lane) * slice_stride + k
                    count = length - k if z + lane < slices else 0
                    store(square, lane * LANES, load_first(array, source, count))
                    lanes.prefetch(array, source + line_stride)  # too many streams for the hardware
                lanes.transpose(square, 0, _VECTORS, 0, square)
                for i in range(LANES):
                    target = (corner + line * pitch + k + i) * depth + z
                    store(packed, target, load(square, i * LANES))


@compiled
def _unpack(
    start: int, stop: int, array: Array, planes: Any, packed: Array, corner: int, square: Array
) -> None:
    (first, line_stride, slice_stride, slices, length), (_, pitch, depth) = planes, packed.shape
    for line in range(start, stop):
        for z in range(0, depth, LANES):
            for k in range(0, length, LANES):
                for i in range(LANES):
                    source = (corner + line * pitch + k + i) * depth + z
                    store(square, i * LANES, load(packed, source))
                lanes.transpose(square, 0, _VECTORS, 0, square)
                for lane in range(min(slices - z, LANES)):
                    target = first + line * line_stride + (z + lane) * slice_stride + k
                    store_first(array, target, length - k, load(square, lane * LANES))
                    lanes.prefetch(array, target + line_stride)
