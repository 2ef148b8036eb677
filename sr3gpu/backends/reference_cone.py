"""The pair for `ConeRays` in the Array API. Both directions are gathers."""

import itertools
import math
from functools import partial

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cone_rays import NEAREST, ConeRays, UprightRays
from sr3gpu.backends.storage import Storage


def projector(backend: Storage, rays: ConeRays) -> Map:
    upright = rays.upright
    view = partial(_upright_view, backend, upright) if upright else partial(_view, backend, rays)
    views = range(len(rays.matrices))
    return lambda volume, out: backend.xp.stack([view(volume, k) for k in views])


def backprojector(backend: Storage, rays: ConeRays) -> Map:
    smear = partial(_smear, backend, rays)
    if upright := rays.upright:
        smear = partial(_fdk_smear if rays.interpolating else _upright_smear, backend, upright)
    return lambda stack, out: sum(smear(stack[k, ...], k) for k in range(stack.shape[0]))


def _view(backend: Storage, rays: ConeRays, volume: Array, view: int) -> Array:
    xp, (axes, start, step, length) = backend.xp, rays.crossings(view)
    total = backend.zeros(axes.shape)
    for axis in np.unique(axes).tolist():
        planes = np.arange(rays.image_shape[axis])[:, None]
        places = np.roll(
            np.broadcast_arrays(planes, *(start[:, None] + planes * step[:, None])), axis, 0
        )
        values = _interpolated(backend, volume, *places)
        total = total + backend.from_host((axes == axis) * length) * xp.sum(values, axis=0)
    return xp.reshape(total, rays.detector_shape)


def _smear(backend: Storage, rays: ConeRays, frame: Array, view: int) -> Array:
    """Each voxel sums the rays near its own place on the detector."""
    (rows, columns), (axes, start, step, length) = rays.detector_shape, rays.crossings(view)
    voxels = np.indices(rays.image_shape)
    across, up, depth = np.tensordot(rays.matrices[view], [np.ones(rays.image_shape), *voxels], 1)
    reaches = np.ceil(rays.reaches()[view] / rays.least_depths()[view]).astype(int)
    total = backend.zeros(rays.image_shape)
    for right, above in itertools.product(*(range(1 - n, 1 + n) for n in reaches)):
        row, column = np.floor(up / depth) + above, np.floor(across / depth) + right
        ray = (np.clip(row, 0, rows - 1) * columns + np.clip(column, 0, columns - 1)).astype(int)
        plane, *own = (np.choose((axes[ray] + k) % 3, voxels) for k in range(3))
        triangles = np.maximum(1 - np.abs(start[:, ray] + plane * step[:, ray] - own), 0)
        weight = length[ray] * triangles.prod(axis=0)
        total = total + _weighted(backend, frame, weight, row, column)
    return total


def _upright_view(backend: Storage, rays: UprightRays, volume: Array, view: int) -> Array:
    xp, (by_rows, start, step, *_) = backend.xp, (table[view] for table in rays.lines)
    lines, columns = np.arange(max(rays.plane.image_shape))[:, None], np.arange(len(start))
    places = start + lines * step
    row, column = np.where(by_rows, lines, places), np.where(by_rows, places, lines)
    source, bottom, pitch = _heights(rays, view, lines, columns)
    edges = source + bottom + pitch * np.arange(rays.rows + 1)[:, None, None]
    total = backend.zeros((rays.rows, len(start)))
    for z, overlap in _overlaps(edges):
        values = _interpolated(backend, volume, z, row, column)
        total = total + xp.sum(backend.from_host(overlap / np.abs(pitch)) * values, axis=1)
    return total * backend.from_host(_lengths(rays, view))


def _upright_smear(backend: Storage, rays: UprightRays, frame: Array, view: int) -> Array:
    plane, (by_rows, start, step, *_) = rays.plane, (table[view] for table in rays.lines)
    frame, (i, j) = frame * backend.from_host(_lengths(rays, view)), np.indices(plane.image_shape)
    total, reach = backend.zeros((rays.slices, *plane.image_shape)), plane.lines().reach
    for right in range(1 - reach, 1 + reach):
        column = np.floor(_columns_and_depths(rays, view)[0]) + right
        ray = np.clip(column, 0, plane.detectors - 1).astype(int)
        line, own = np.where(by_rows[ray], i, j), np.where(by_rows[ray], j, i)
        triangle = np.maximum(1 - np.abs(start[ray] + line * step[ray] - own), 0)
        source, bottom, pitch = _heights(rays, view, line, ray)
        edges = (np.arange(rays.slices + 1)[:, None, None] - source - bottom) / pitch
        for row, overlap in _overlaps(edges):
            total = total + _weighted(backend, frame, triangle * overlap, row, column)
    return total


def _fdk_smear(backend: Storage, rays: UprightRays, frame: Array, view: int) -> Array:
    (column, depth), (source, bottom, pitch) = _columns_and_depths(rays, view), rays.heights[view]
    row = ((np.arange(rays.slices)[:, None, None] + 0.5 - source) / depth - bottom) / pitch - 0.5
    values = _interpolated(backend, frame, np.clip(row, 0, rays.rows - 1), column)
    return values * backend.from_host(depth**-2)


def _columns_and_depths(rays: UprightRays, view: int) -> tuple[np.ndarray, np.ndarray]:
    plane = rays.plane
    pixels = [np.ones(plane.image_shape), *np.indices(plane.image_shape)]
    across, depth = np.tensordot([plane.across[view], plane.depth[view]], pixels, 1)
    return across / depth, depth


def _heights(
    rays: UprightRays, view: int, line: np.ndarray, ray: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The view's `heights`, at the depth that those rays take on those lines."""
    middle = line // rays.shared * rays.shared + (rays.shared - 1) / 2
    depth = rays.lines.depth[view, ray] + middle * rays.lines.depth_step[view, ray]
    (source, bottom, pitch), depth = rays.heights[view], np.maximum(depth, NEAREST)
    return source, depth * bottom, depth * pitch


def _lengths(rays: UprightRays, view: int) -> np.ndarray:
    _, bottom, pitch = rays.heights[view]
    heights = rays.thickness * (bottom + pitch * (np.arange(rays.rows)[:, None] + 0.5))
    return np.hypot(rays.lines.length[view], heights * rays.lines.depth_step[view])


def _overlaps(edges: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The unit cells that each interval between two edges meets, and by how much."""
    low, high = np.minimum(edges[:-1], edges[1:]), np.maximum(edges[:-1], edges[1:])
    cells = (np.floor(low) + k for k in range(math.ceil(np.max(high - np.floor(low)))))
    return [(k, np.maximum(np.minimum(high, k + 1) - np.maximum(low, k), 0)) for k in cells]


def _interpolated(backend: Storage, array: Array, *places: np.ndarray) -> Array:
    """Linearly along each axis, with zeros around the array."""
    taps = []
    for place in places:
        fraction = place - (left := np.floor(place))
        taps.append([(left, 1 - fraction), (left + 1, fraction)][: 1 + fraction.any()])
    corners = (zip(*corner, strict=True) for corner in itertools.product(*taps))
    return sum(
        _weighted(backend, array, np.asarray(math.prod(shares)), *at) for at, shares in corners
    )


def _weighted(backend: Storage, array: Array, weight: np.ndarray, *indices: np.ndarray) -> Array:
    """``weight * array[indices]``, and 0 outside the array."""
    xp, flat = backend.xp, np.zeros((), np.int64)
    for index, length in zip(indices, array.shape, strict=True):
        weight = weight * (index >= 0) * (index < length)
        flat = flat * length + np.clip(index, 0, length - 1).astype(np.int64)
    values = xp.take(xp.reshape(array, (-1,)), xp.asarray(flat.ravel(), device=backend.device))
    return backend.from_host(weight) * xp.reshape(values, flat.shape)
