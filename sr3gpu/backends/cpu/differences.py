"""Forward differences and their adjoint, in one pass for any number of axes.

An array arrives as a matrix of its lines along the last axis. `layout` has the stride and length of
each axis with differences, in lines; the last axis has a stride of 0.
"""

import math

import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends.cpu.threads import compiled, subroutine
from sr3gpu.backends.records import Differences


def line_layout(shape: Shape, along: Differences, dtype: np.dtype) -> tuple[Array, Array]:
    """`layout`, and the scales."""
    last = len(shape) - 1
    rows = [(math.prod(shape[axis + 1 : -1]) * (axis < last), shape[axis]) for axis in along.axes]
    return np.array(rows, np.intp), np.array(along.scales, dtype)


@compiled
def gradient(start: int, stop: int, layout: Array, scales: Array, x: Array, out: Array) -> None:
    for line in range(start, stop):
        for member in range(len(layout)):
            difference(x, line, layout[member], scales[member], out[member, line])


@subroutine
def difference(x: Array, line: int, axis: Array, scale: float, out: Array) -> None:
    stride, length, here = axis[0], axis[1], x[line]
    if stride == 0:
        for i in range(length - 1):
            out[i] = scale * (here[i + 1] - here[i])
        out[-1] = 0
    elif line // stride % length == length - 1:
        out[:] = 0
    else:
        ahead = x[line + stride]
        for i in range(out.size):
            out[i] = scale * (ahead[i] - here[i])


@compiled
def gradient_adjoint(
    start: int, stop: int, layout: Array, scales: Array, g: Array, out: Array
) -> None:
    for line in range(start, stop):
        total = out[line]
        total[:] = 0
        for member in range(len(layout) - 1, -1, -1):
            stride, length, scale = layout[member, 0], layout[member, 1], scales[member]
            here = g[member, line]
            if stride == 0:
                add_adjoint_along(scale, here, total)
                continue
            if line // stride % length > 0:
                add_multiple(scale, g[member, line - stride], total)
            if line // stride % length < length - 1:
                add_multiple(-scale, here, total)


@subroutine
def add_multiple(factor: float, term: Array, total: Array) -> None:
    for i in range(total.size):
        total[i] += factor * term[i]


@subroutine
def add_adjoint_along(factor: float, g: Array, total: Array) -> None:
    """For the differences along the line itself."""
    for i in range(total.size - 2):
        total[i + 1] += factor * (g[i] - g[i + 1])
    if total.size > 1:
        total[0] -= factor * g[0]
        total[-1] += factor * g[-2]
