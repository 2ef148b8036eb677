"""Copies of a matrix with zeros around each line, so that loops over it need no range checks."""

import math

import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, WINDOW, load, store
from sr3gpu.backends.cpu.threads import compiled, in_parallel, subroutine

_CACHE_LINE = 64  # bytes
_BAND = 128  # rows that stay in cache while their columns are copied


def whole_vectors(length: int) -> int:
    return -(-length // LANES) * LANES


def aligned_array(shape: Shape, dtype: np.dtype) -> Array:
    """NumPy's own start part of the way into a cache line, so that every vector straddles two."""
    size = math.prod(shape)
    room = np.empty(size + _CACHE_LINE, dtype)
    skip = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[skip : skip + size].reshape(shape)


class PaddedLines:
    """A reusable buffer, in which a read of up to `span` entries may start off either end."""

    def __init__(self, count: int, width: int, span: float, dtype: np.dtype) -> None:
        self.width, self.margin = width, math.ceil(span) + 2
        stride = whole_vectors(width + 2 * self.margin + WINDOW) // LANES
        # An odd number of vectors spreads a column over all the sets of the cache.
        self.lines = np.zeros((count, (stride | 1) * LANES), dtype)

    def fill(self, matrix: Array, transpose: bool = False) -> Array:
        loop = copy_columns if transpose else _copy_rows
        count, stride = self.lines.shape
        in_parallel(loop, count, matrix, self.lines, self.margin, cost=stride)
        return self.lines


@subroutine
def unpad(flat: Array, pitch: int, out: Array) -> None:
    """Fill the rows of `out` from lines that start `pitch` entries apart."""
    for row in range(len(out)):
        source, line = flat[row * pitch :], out[row]
        for i in range(line.size):
            line[i] = source[i]


@compiled
def _copy_rows(start: int, stop: int, matrix: Array, lines: Array, margin: int) -> None:
    for row in range(start, stop):
        source, line = matrix[row], lines[row, margin:]
        for i in range(source.size):
            line[i] = source[i]


@compiled
def copy_columns(start: int, stop: int, matrix: Array, lines: Array, margin: int) -> None:
    """Whole squares are turned in registers, and what is left over is copied singly."""
    (rows, columns), stride = matrix.shape, lines.shape[1]
    bottom, right = rows - rows % LANES, stop - (stop - start) % LANES
    offsets, tile = np.arange(LANES) * columns, lanes.aligned(LANES * LANES, lines)
    for band in range(0, bottom, _BAND):
        for first in range(start, right, LANES):
            for top in range(band, min(band + _BAND, bottom), LANES):
                lanes.transpose(matrix, top * columns + first, offsets, 0, tile)
                for k in range(LANES):
                    store(lines, (first + k) * stride + margin + top, load(tile, k * LANES))
    for column in range(start, stop):
        for row in range(bottom if column < right else 0, rows):
            lines[column, margin + row] = matrix[row, column]
