"""Joseph's method in 3-D, for `ConeRays` that are not upright.

A ray's lanes are the planes that it crosses, so they never share a voxel, and nothing is assumed of
the orbit. The planes are taken a block at a time, in a copy that `bilinear` can read.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cone_rays import PREFERENCE, ConeRays
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.bilinear import add_to_corners, corners
from sr3gpu.backends.cpu.lanes import LANES, inlined
from sr3gpu.backends.cpu.padding import whole_vectors
from sr3gpu.backends.cpu.threads import compiled, in_parallel

_DEPTH = 64  # planes in a block, over which the set-up of a ray is spread
# Neighbouring views see much the same voxels in a tile of rays, so those stay in the cache.
_VIEWS, _ROWS, _COLUMNS = 16, 32, 16
_MARGIN = 1  # blank lines before a plane's own. Two follow, so that no read needs a check
_CELLS_IN_A_LINE = 8  # of the cache
# For each main direction: that axis, and the slow and fast ones of a plane. A detector's columns
# mostly run along z, so that is the fast one where it can be.
_ORDERS = (0, 1, 2), (1, 2, 0), (2, 1, 0)


class _Sweep(NamedTuple):
    """The rays of one main direction, with the axes in its order."""

    views: Array  # those that may have any
    matrices: Array
    voxel: Array
    preference: Array
    wins_ties: tuple[bool, bool]  # against the two other axes
    plane: tuple[int, int]


def _sweeps(rays: ConeRays) -> list[tuple[tuple[int, int, int], _Sweep]]:
    rows, columns = (np.reshape([0, n - 1], (2, 1, 1)) for n in rays.detector_shape)
    across, up, depth = rays.matrices[..., 1:].swapaxes(0, 1)
    # A direction is linear over the detector, so its corners bound it.
    ends = np.cross((across - columns * depth)[:, None], up - rows * depth).reshape(4, -1, 3)
    most = np.abs(ends).max(axis=0) * PREFERENCE
    least = np.maximum(np.maximum(ends.min(axis=0), -ends.max(axis=0)), 0)
    found = []
    for a, b, c in _ORDERS:
        if len(views := np.flatnonzero(most[:, a] * PREFERENCE.max() >= least.max(axis=1))):
            matrices = np.ascontiguousarray(rays.matrices[..., [0, a + 1, b + 1, c + 1]])
            tables = matrices, rays.voxel_size[[a, b, c]], PREFERENCE[[a, b, c]]
            plane = rays.image_shape[b], rays.image_shape[c]
            found.append(((a, b, c), _Sweep(views, *tables, (a < b, a < c), plane)))
    return found


def _padded(plane: tuple[int, int]) -> tuple[int, int, int]:
    """(line, entry, 2). Odd numbers of cache lines spread a block over all the cache's sets."""
    lines, entries = (n + _MARGIN + 2 for n in plane)
    return lines | 1, (-(-entries // _CELLS_IN_A_LINE) | 1) * _CELLS_IN_A_LINE, 2


def can_index(rays: ConeRays) -> bool:
    """Whether 32 bits tell apart the entries of a vector's planes, as they do up to 11,000²."""
    planes = ((rays.image_shape[b], rays.image_shape[c]) for _, b, c in _ORDERS)
    return all(LANES * math.prod(_padded(plane)) <= 2**32 for plane in planes)


def _blank(planes: int, sweep: _Sweep, dtype: np.dtype) -> Array:
    return np.zeros((whole_vectors(planes), *_padded(sweep.plane)), dtype)


def _own_and_before(block: Array, planes: int, sweep: _Sweep) -> tuple[Array, Array]:
    """The two places of each voxel: in its own line, and beside the one before."""
    lines, entries = sweep.plane
    inner = block[:planes, :, _MARGIN : _MARGIN + entries]
    return inner[:, _MARGIN : _MARGIN + lines, :, 0], inner[:, :lines, :, 1]


def projector(rays: ConeRays) -> Map:
    sweeps = _sweeps(rays)

    def project(volume: Array, out: Array) -> Array:
        out.fill(0)
        for order, sweep in sweeps:
            turned = volume.transpose(order)
            for first in range(0, len(turned), _DEPTH):
                planes = turned[first : first + _DEPTH]
                block = _blank(len(planes), sweep, volume.dtype)
                own, before = _own_and_before(block, len(planes), sweep)
                own[:] = planes
                before[:] = own
                arguments = sweep, first, block, out, None
                in_parallel(_trace, len(sweep.views), *arguments, cost=block.size)
        return out

    return project


def backprojector(rays: ConeRays) -> Map:
    sweeps = _sweeps(rays)

    def add_planes(start: int, stop: int, sweep: _Sweep, stack: Array, turned: Array) -> None:
        """Each thread has planes of its own, which are counted in vectors."""
        for first in range(start * LANES, stop * LANES, _DEPTH):
            planes = turned[first : min(first + _DEPTH, stop * LANES)]
            block = _blank(len(planes), sweep, stack.dtype)
            _trace(0, len(sweep.views), sweep, first, block, stack, True)
            planes += np.add(*_own_and_before(block, len(planes), sweep))

    def backproject(stack: Array, out: Array) -> Array:
        out.fill(0)
        for order, sweep in sweeps:
            turned = out.transpose(order)
            count = whole_vectors(len(turned)) // LANES
            cost = len(sweep.views) * LANES * turned[0].size
            in_parallel(add_planes, count, sweep, stack, turned, cost=cost)
        return out

    return backproject


@compiled
def _trace(
    start: int, stop: int, sweep: _Sweep, first: int, block: Array, stack: Array, adjoint: Any
) -> None:
    """Add to those views what they see of a block from that plane on, or the other way unless
    `adjoint` is None."""
    (_, rows, columns), (depth, lines, entries, _) = stack.shape, block.shape
    counting, real = lanes.load(lanes.counting(LANES, block), 0), block.dtype.type
    last_line, last_entry = sweep.plane[0] + _MARGIN, sweep.plane[1] + _MARGIN
    pitch = 2 * lines * entries
    planes = lanes.strided(lanes.whole_and_fraction(counting)[0], pitch, 0)
    views = sweep.views[start:stop]
    tiles = -(-len(views) // _VIEWS), -(-columns // _COLUMNS), -(-rows // _ROWS)
    for group, across, down in np.ndindex(tiles):
        left, top = across * _COLUMNS, down * _ROWS
        for view in views[group * _VIEWS : (group + 1) * _VIEWS]:
            matrix = sweep.matrices[view]
            for row in range(top, min(top + _ROWS, rows)):
                for column in range(left, min(left + _COLUMNS, columns)):
                    p, q, dp, dq, length = _crossing(sweep, matrix, row, column)
                    p, q = p + _MARGIN, q + _MARGIN
                    is_beside = _misses(p + first * dp, dp * depth, last_line)
                    if length == 0 or is_beside or _misses(q + first * dq, dq * depth, last_entry):
                        continue
                    total, value = lanes.zeros(block), real(length * stack[view, row, column])
                    u, v = real(dp) * counting, real(dq) * counting
                    for plane in range(0, depth, LANES):
                        # From plane 0, so that rounding does not depend on where a block starts.
                        i, f = _cell(u + real(p + (first + plane) * dp), last_line)
                        j, g = _cell(v + real(q + (first + plane) * dq), last_entry)
                        at = planes + lanes.strided(i, 2 * entries, 0) + lanes.strided(j, 2, 0)
                        if adjoint is None:
                            a, b, c, d = corners(block, plane * pitch, at)
                            near = a + f * (b - a)
                            total = total + (near + g * (c + f * (d - c) - near))
                        else:
                            far = g * value
                            near = value - far
                            terms = near - f * near, f * near, far - f * far, f * far
                            add_to_corners(block, plane * pitch, at, terms)
                    if adjoint is None:
                        stack[view, row, column] += real(length) * lanes.total(total)


@inlined
def _crossing(sweep: _Sweep, m: Array, row: int, column: int) -> Any:
    """One ray's entries of `PlaneCrossings`. Its length is 0 if it has another main direction."""
    e, f = m[0, 0] - column * m[2, 0], m[1, 0] - row * m[2, 0]
    s = m[0, 1] - column * m[2, 1], m[0, 2] - column * m[2, 2], m[0, 3] - column * m[2, 3]
    t = m[1, 1] - row * m[2, 1], m[1, 2] - row * m[2, 2], m[1, 3] - row * m[2, 3]
    d = s[1] * t[2] - s[2] * t[1], s[2] * t[0] - s[0] * t[2], s[0] * t[1] - s[1] * t[0]
    own, voxel = abs(d[0]) * sweep.preference[0], sweep.voxel
    slow, fast = abs(d[1]) * sweep.preference[1], abs(d[2]) * sweep.preference[2]
    if not (_beats(own, slow, sweep.wins_ties[0]) and _beats(own, fast, sweep.wins_ties[1])):
        return 0.0, 0.0, 0.0, 0.0, 0.0
    length = np.sqrt((d[0] * voxel[0]) ** 2 + (d[1] * voxel[1]) ** 2 + (d[2] * voxel[2]) ** 2)
    p, q, unit = s[2] * f - t[2] * e, t[1] * e - s[1] * f, 1 / d[0]
    return p * unit, q * unit, d[1] * unit, d[2] * unit, length * abs(unit)


@inlined
def _beats(own: float, other: float, wins_ties: bool) -> bool:
    return own > other or (wins_ties and own == other)


@inlined
def _misses(place: float, change: float, last: int) -> bool:
    return max(place, place + change) <= 0 or min(place, place + change) >= last


@inlined
def _cell(places: Any, last: int) -> Any:
    return lanes.whole_and_fraction(lanes.at_most(lanes.positive_part(places), last))
