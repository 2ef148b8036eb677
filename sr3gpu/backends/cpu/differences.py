"""Forward differences and their adjoint, in one pass for any number of axes.

An array arrives as a matrix of its lines along the last axis. `lengths` are the other axes'.
"""

from sr3gpu._types import Array
from sr3gpu.backends.cpu.threads import compiled


@compiled
def gradient(start: int, stop: int, lengths: Array, x: Array, out: Array) -> None:
    width = x.shape[1]
    for line in range(start, stop):
        here, along = x[line], out[-1, line]
        for i in range(width - 1):
            along[i] = here[i + 1] - here[i]
        along[-1] = 0
        stride = 1
        for axis in range(lengths.size - 1, -1, -1):
            across = out[axis, line]
            if line // stride % lengths[axis] == lengths[axis] - 1:
                across[:] = 0
            else:
                ahead = x[line + stride]
                for i in range(width):
                    across[i] = ahead[i] - here[i]
            stride *= lengths[axis]


@compiled
def gradient_adjoint(start: int, stop: int, lengths: Array, g: Array, out: Array) -> None:
    width = out.shape[1]
    for line in range(start, stop):
        total, along = out[line], g[-1, line]
        for i in range(width - 2):
            total[i + 1] = along[i] - along[i + 1]
        if width > 1:
            total[0], total[-1] = -along[0], along[-2]
        else:
            total[0] = 0
        stride = 1
        for axis in range(lengths.size - 1, -1, -1):
            place = line // stride % lengths[axis]
            if place > 0:
                behind = g[axis, line - stride]
                for i in range(width):
                    total[i] += behind[i]
            if place < lengths[axis] - 1:
                here = g[axis, line]
                for i in range(width):
                    total[i] -= here[i]
            stride *= lengths[axis]
