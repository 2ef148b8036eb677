"""Copies of a matrix with zeros around each line, so that loops over it need no range checks."""

import math

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu.lanes import LANES, WINDOW
from sr3gpu.backends.cpu.threads import compiled, in_parallel

_TILE = 16


def whole_vectors(length: int) -> int:
    return -(-length // LANES) * LANES


class PaddedLines:
    """A reusable buffer, in which a read of up to `span` entries may start off either end."""

    def __init__(self, count: int, width: int, span: float, dtype: np.dtype) -> None:
        self.width, self.margin = width, math.ceil(span) + 2
        stride = whole_vectors(width + 2 * self.margin + WINDOW) // LANES
        # An odd number of vectors spreads a column over all the sets of the cache.
        self.lines = np.zeros((count, (stride | 1) * LANES), dtype)

    def fill(self, matrix: Array, transpose: bool = False) -> Array:
        loop = _copy_columns if transpose else _copy_rows
        count, stride = self.lines.shape
        in_parallel(loop, count, matrix, self.lines, self.margin, cost=stride)
        return self.lines


@compiled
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
def _copy_columns(start: int, stop: int, matrix: Array, lines: Array, margin: int) -> None:
    rows = matrix.shape[0]
    for top in range(0, rows, 8 * _TILE):
        for first in range(start, stop, _TILE):
            target = lines[first : min(first + _TILE, stop)]
            for row in range(top, min(top + 8 * _TILE, rows)):
                source, place = matrix[row, first:], np.uintp(margin + row)
                for i in range(target.shape[0]):
                    target[i, place] = source[i]
