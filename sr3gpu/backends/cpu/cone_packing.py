"""Copies of a volume, or of a stack of projections, with z as the fastest axis."""

import math
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, load, store
from sr3gpu.backends.cpu.threads import compiled, subroutine

MARGIN = 1  # blank columns before each line. Two follow it, for rays that miss on that side
LEAD = 16  # blank entries before each column, where its running sum is 0. They keep it aligned


class Planes(NamedTuple):
    """Part of a flat array, as planes of `height` runs of `width` entries, one above the other."""

    starts: Array  # of each plane's first run
    stride: int  # from run to run
    height: int
    width: int


class Lengths(NamedTuple):
    """Those of a plane's rays are hypot(level, climb·(lowest + run·pitch))."""

    level: Array  # (plane, entry), as is `climb`
    climb: Array
    lowest: Array
    pitch: Array


def packed_array(planes: int, width: int, height: int, dtype: np.dtype) -> Array:
    """Zeros of (plane, column, z), and a spare plane for loads that run past the end."""
    # An odd number of cache lines spreads the columns over all the sets of the cache.
    shape = planes + 1, max(width + 3 * MARGIN, LANES), (math.ceil(height / LEAD) + 1 | 1) * LEAD
    room = np.zeros(math.prod(shape) + LEAD, dtype)
    return room[-room.ctypes.data // room.itemsize % LEAD :][: math.prod(shape)].reshape(shape)


@compiled
def pack(
    start: int,
    stop: int,
    flat: Array,
    planes: Planes,
    lengths: Lengths | None,
    summed: bool,
    packed: Array,
) -> None:
    """Those planes, times any lengths, and as running sums along z if `summed`."""
    width, (_, columns, pitch) = planes.width, packed.shape
    band, square = _band(width, packed), lanes.aligned(LANES * LANES, packed)
    runs, total = np.arange(LANES) * band.shape[1], np.empty(width, packed.dtype)
    for plane in range(start, stop):
        total[:] = 0
        for z in range(0, planes.height, LANES):
            for k in range(min(LANES, planes.height - z)):
                run, given = band[k], flat[planes.starts[plane] + (z + k) * planes.stride :]
                for i in range(width):
                    run[i] = given[i]
                if lengths is not None:
                    _stretch(lengths, plane, z + k, run, width)
                for i in range(width if summed else 0):
                    run[i] = total[i] = total[i] + run[i]
            for first in range(0, width, LANES):
                lanes.transpose(band, first, runs, 0, square)
                for i in range(min(LANES, width - first)):
                    at = (plane * columns + MARGIN + first + i) * pitch + LEAD + z
                    store(packed, at, load(square, i * LANES))


@compiled
def add_unpacked(
    start: int, stop: int, flat: Array, planes: Planes, lengths: Lengths | None, packed: Array
) -> None:
    """Add those planes, times any lengths, to their places in `flat`."""
    width, (_, columns, pitch) = planes.width, packed.shape
    band, square = _band(width, packed), lanes.aligned(LANES * LANES, packed)
    neighbours = np.arange(LANES) * pitch
    for plane in range(start, stop):
        for z in range(0, planes.height, LANES):
            for first in range(0, width, LANES):
                at = (plane * columns + MARGIN + first) * pitch + LEAD + z
                lanes.transpose(packed, at, neighbours, 0, square)
                for k in range(LANES):
                    store(band, k * band.shape[1] + first, load(square, k * LANES))
            for k in range(min(LANES, planes.height - z)):
                run, target = band[k], flat[planes.starts[plane] + (z + k) * planes.stride :]
                if lengths is not None:
                    _stretch(lengths, plane, z + k, run, width)
                for i in range(width):
                    target[i] += run[i]


@subroutine
def _band(width: int, like: Array) -> Any:
    return np.zeros((LANES, -(-width // LANES) * LANES), like.dtype)


@subroutine
def _stretch(lengths: Lengths, plane: int, number: int, run: Array, width: int) -> None:
    level, climb = lengths.level[plane], lengths.climb[plane]
    height = run.dtype.type(lengths.lowest[plane] + number * lengths.pitch[plane])
    for i in range(width):
        run[i] *= np.sqrt(level[i] * level[i] + (height * climb[i]) * (height * climb[i]))
