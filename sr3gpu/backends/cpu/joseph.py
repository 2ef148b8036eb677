"""Joseph's method in 3-D, one ray at a time, for `ConeRays` that are not upright."""

from typing import Any

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cone_rays import PREFERENCE, ConeRays
from sr3gpu.backends.cpu.lanes import inlined
from sr3gpu.backends.cpu.threads import compiled, in_parallel

_PADDING = 1, 2  # blank voxels before and after each axis, so that no read needs a check
_TILE = 16  # rays on a side, whose voxels stay in cache


def projector(rays: ConeRays) -> Map:
    def project(volume: Array, out: Array) -> Array:
        arguments = rays.matrices, rays.voxel_size, 0, np.pad(volume, _PADDING), out, None
        in_parallel(_trace, len(out), *arguments, cost=4 * volume.size)
        return out

    return project


def backprojector(rays: ConeRays) -> Map:
    def slab(start: int, stop: int, stack: Array, out: Array) -> None:
        """Each thread follows every ray through slices of its own."""
        padded = np.zeros(np.add(out[start:stop].shape, sum(_PADDING)), out.dtype)
        _trace(0, len(stack), rays.matrices, rays.voxel_size, start, padded, stack, True)
        out[start:stop] = padded[(slice(_PADDING[0], -_PADDING[1]),) * 3]

    def backproject(stack: Array, out: Array) -> Array:
        in_parallel(slab, len(out), stack, out, cost=4 * len(stack) * out[0].size)
        return out

    return backproject


@compiled
def _trace(
    start: int,
    stop: int,
    matrices: Array,
    voxel: Array,
    first_slice: int,
    padded: Array,
    stack: Array,
    adjoint: Any,
) -> None:
    """From the voxels to those views, or the other way unless `adjoint` is None."""
    (_, rows, columns), flat, real = stack.shape, padded.ravel(), padded.dtype.type
    strides = padded.shape[1] * padded.shape[2], padded.shape[2], 1
    corner = first_slice - _PADDING[0], -_PADDING[0], -_PADDING[0]
    for view in range(start, stop):
        for left in range(0, columns, _TILE):
            for row in range(rows):
                for column in range(left, min(left + _TILE, columns)):
                    a, p, q, dp, dq, length = _crossing(matrices[view], row, column, voxel)
                    b, c = (a + 1) % 3, (a + 2) % 3
                    p, q = p + corner[a] * dp - corner[b], q + corner[a] * dq - corner[c]
                    first, end = _within(p, dp, padded.shape[b], 1, padded.shape[a] - 2)
                    first, end = _within(q, dq, padded.shape[c], first, end)
                    along, down, right = (
                        np.uintp(strides[a]),
                        np.uintp(strides[b]),
                        np.uintp(strides[c]),
                    )
                    value = real(0) if adjoint is None else real(length * stack[view, row, column])
                    for plane in range(first, end):
                        u, v = p + plane * dp, q + plane * dq
                        i, j = int(u), int(v)
                        f, g = real(u - i), real(v - j)
                        at = np.uintp(plane) * along + np.uintp(i) * down + np.uintp(j) * right
                        if adjoint is None:
                            near = flat[at] + g * (flat[at + right] - flat[at])
                            at += down
                            far = flat[at] + g * (flat[at + right] - flat[at])
                            value += near + f * (far - near)
                        else:
                            far = f * value
                            near = value - far
                            flat[at] += near - g * near
                            flat[at + right] += g * near
                            flat[at + down] += far - g * far
                            flat[at + down + right] += g * far
                    if adjoint is None:
                        stack[view, row, column] = length * value


@inlined
def _crossing(m: Array, row: int, column: int, voxel: Array) -> Any:
    """One ray's entries of `PlaneCrossings`."""
    e, f = m[0, 0] - column * m[2, 0], m[1, 0] - row * m[2, 0]
    s = m[0, 1] - column * m[2, 1], m[0, 2] - column * m[2, 2], m[0, 3] - column * m[2, 3]
    t = m[1, 1] - row * m[2, 1], m[1, 2] - row * m[2, 2], m[1, 3] - row * m[2, 3]
    d = s[1] * t[2] - s[2] * t[1], s[2] * t[0] - s[0] * t[2], s[0] * t[1] - s[1] * t[0]
    a = 0
    for axis in (1, 2):
        if abs(d[axis]) * PREFERENCE[axis] > abs(d[a]) * PREFERENCE[a]:
            a = axis
    b, c, unit = (a + 1) % 3, (a + 2) % 3, 1 / d[a]
    length = np.sqrt((d[0] * voxel[0]) ** 2 + (d[1] * voxel[1]) ** 2 + (d[2] * voxel[2]) ** 2)
    p, q = s[c] * f - t[c] * e, t[b] * e - s[b] * f
    return a, p * unit, q * unit, d[b] * unit, d[c] * unit, length * abs(unit)


@inlined
def _within(place: float, step: float, size: int, first: int, end: int) -> tuple[int, int]:
    """Those of the planes at which ``place + plane·step`` is within a voxel of a real one."""
    if step == 0:
        return first, end if 0 < place < size - 2 else first
    one, other = -place / step, (size - 2 - place) / step
    low, high = min(max(min(one, other), first), end), max(min(max(one, other), end), first)
    return int(np.ceil(low)), int(np.ceil(high))
