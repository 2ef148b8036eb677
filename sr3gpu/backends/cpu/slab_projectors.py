"""Projectors for slices that share their rays, which take a group of slices at a time.

Threads share out the rays of a projection and the tiles of a back-projection, so no sum depends on
how many there are. All groups are treated alike, so none depends on a slice's place either.
"""

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cpu.lanes import LANES
from sr3gpu.backends.cpu.padding import whole_vectors
from sr3gpu.backends.cpu.slab_interpolation import Interpolator
from sr3gpu.backends.cpu.slab_packing import PackedRays, Tile, regions
from sr3gpu.backends.cpu.slab_tracing import Tracer
from sr3gpu.backends.cpu.threads import in_parallel
from sr3gpu.backends.rays import FanRays, Rays

# Empty lanes cost as much as full ones, so with fewer slices than these it is quicker to take one
# at a time. That is much dearer for a fan.
_FEWEST_PARALLEL = LANES // 2 + 1
_FEWEST_FAN = LANES // 4


def projector(rays: Rays, slices: int, dtype: np.dtype) -> Map | None:
    """None if one slice after another is quicker."""
    if _is_thin(rays, slices):
        return None
    tracer, depth = Tracer(rays, dtype), _depth(slices, Tracer.deepest)
    parts = regions(rays.image_shape, depth * dtype.itemsize)
    packed = PackedRays(rays.sinogram_shape, depth, dtype)

    def project_bundles(start: int, stop: int, volume: Array) -> None:
        tile = Tile(parts[0], depth, dtype)
        for region in parts:
            tile.fill(volume, region)
            tracer.project(start, stop, packed.rays, tile.pixels, region)

    def project(volume: Array, out: Array) -> Array:
        for first in range(0, slices, depth):
            packed.rays.fill(0)
            in_parallel(project_bundles, len(tracer), volume[first:], cost=volume[0].size)
            packed.empty_into(out, first)
        return out

    return project


def backprojector(rays: Rays, slices: int, dtype: np.dtype) -> Map | None:
    if _is_thin(rays, slices):
        return None
    method = Interpolator(rays) if rays.interpolating else Tracer(rays, dtype)
    depth = _depth(slices, method.deepest)
    parts = regions(rays.image_shape, depth * dtype.itemsize)
    packed = PackedRays(rays.sinogram_shape, depth, dtype, method.margin)
    cost = parts[0].rows * parts[0].columns * len(packed.rays)

    def backproject_parts(start: int, stop: int, volume: Array) -> None:
        tile = Tile(parts[0], depth, dtype)
        for region in parts[start:stop]:
            tile.pixels.fill(0)
            method.backproject(packed.rays, tile.pixels, region)
            tile.empty_into(volume, region)

    def backproject(stack: Array, out: Array) -> Array:
        for first in range(0, slices, depth):
            packed.fill(stack, first)
            in_parallel(backproject_parts, len(parts), out[first:], cost=cost)
        return out

    return backproject


def _is_thin(rays: Rays, slices: int) -> bool:
    return slices < (_FEWEST_FAN if isinstance(rays, FanRays) else _FEWEST_PARALLEL)


def _depth(slices: int, deepest: int) -> int:
    """The slices in a group. A deep one shares more, unless it would leave a whole vector empty."""
    return LANES if whole_vectors(slices) % deepest else deepest
