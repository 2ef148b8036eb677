"""The back-projection of filtered back-projection, for either beam, with a slice in each lane.

Its triangles are not those of any ray's walk, so each pixel gathers from the rays around it.
"""

import math

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, at_most, entry, inlined, load, positive_part, store
from sr3gpu.backends.cpu.slab_packing import OFFSET, Region
from sr3gpu.backends.cpu.threads import compiled
from sr3gpu.backends.rays import FanRays, Rays

_VIEWS = 16  # that are summed in registers, and whose rays stay in the nearest cache together


class Interpolator:
    """A pixel weighs ray k by ``height · max(0, 1 − sharpness·|t − k|) / depth²``."""

    deepest = LANES  # slices in a pixel

    def __init__(self, rays: Rays) -> None:
        if isinstance(rays, FanRays):
            triangles, reach = np.ones((len(rays.depth), 2)), 1
        else:
            triangles, reach = np.column_stack([rays.length, 1 / rays.half_width]), rays.reach
        self._geometry = np.hstack([rays.across, rays.depth, triangles]), reach, rays.detectors
        # A pixel that misses the detector is moved to `reach` from it, and reads as far again.
        self.margin = 2 * reach

    def backproject(self, rays: Array, tile: Array, region: Region) -> None:
        _interpolate(*self._geometry, rays, tile, region)


@compiled
def _interpolate(
    forms: Array, reach: int, detectors: int, rays: Array, tile: Array, region: Region
) -> None:
    """A row of `forms` holds a view's across and depth, as in `FanRays`, height and sharpness."""
    local, origins = np.empty((_VIEWS, 9), tile.dtype), np.empty(_VIEWS, np.intp)
    offsets = lanes.aligned(_VIEWS * LANES, OFFSET)
    weights = lanes.aligned(2 * _VIEWS * LANES, tile)
    numbers = lanes.counting(LANES, tile)
    for first in range(0, len(forms), _VIEWS):
        views = min(_VIEWS, len(forms) - first)
        for v in range(views):
            lowest = _enter(forms, first + v, region, -reach, detectors - 1 + reach, local, v)
            origins[v] = (v * rays.shape[1] + 2 * reach + lowest) * LANES
        profiles = rays[first:]
        for row in range(region.rows):
            for column in range(0, region.columns, LANES):
                i, j = tile.dtype.type(row), load(numbers, 0) + column
                corner = ((row + 1) * tile.shape[1] + column + 1) * LANES
                for skip in range(reach):  # rays between a pixel and the two that are read
                    for v in range(views):
                        nearness = 1 / (local[v, 3] + i * local[v, 4] + j * local[v, 5])
                        t = (local[v, 0] + i * local[v, 1] + j * local[v, 2]) * nearness
                        t = at_most(positive_part(t), local[v, 8])
                        ray, fraction = lanes.whole_and_fraction(t)
                        height, sharpness = local[v, 6] * nearness * nearness, local[v, 7]
                        before = positive_part(1 - (skip + fraction) * sharpness)
                        after = positive_part(1 - (skip + 1 - fraction) * sharpness)
                        store(offsets, v * LANES, lanes.strided(ray, LANES, origins[v]))
                        store(weights, 2 * v * LANES, height * before)
                        store(weights, (2 * v + 1) * LANES, height * after)
                    for pixel in range(min(LANES, region.columns - column)):
                        left = right = lanes.zeros(tile)
                        for v in range(views):
                            at = np.intp(entry(offsets, v * LANES + pixel)) - skip * LANES
                            left = left + load(profiles, at) * entry(weights, 2 * v * LANES + pixel)
                            at, n = at + (2 * skip + 1) * LANES, (2 * v + 1) * LANES + pixel
                            right = right + load(profiles, at) * entry(weights, n)
                        lanes.add_to(tile, corner + pixel * LANES, left + right)


@inlined
def _enter(
    forms: Array, view: int, region: Region, low: int, high: int, local: Array, v: int
) -> int:
    """The last ray before the region's shadow, within limits. Row v of `local` gets the forms,
    measured from that ray and from the region's corner, and then how far off the upper limit is."""
    across_i, across_j = forms[view, 1], forms[view, 2]
    depth_i, depth_j = forms[view, 4], forms[view, 5]
    across = forms[view, 0] + region.top * across_i + region.left * across_j
    depth = forms[view, 3] + region.top * depth_i + region.left * depth_j
    least = float(high)
    for corner in range(4):
        i, j = corner // 2 * (region.rows - 1), corner % 2 * (region.columns - 1)
        least = min(
            least, (across + i * across_i + j * across_j) / (depth + i * depth_i + j * depth_j)
        )
    ray = max(math.floor(least), low)
    local[v, 0] = across - ray * depth
    local[v, 1], local[v, 2] = across_i - ray * depth_i, across_j - ray * depth_j
    local[v, 3], local[v, 4], local[v, 5] = depth, depth_i, depth_j
    local[v, 6], local[v, 7], local[v, 8] = forms[view, 6], forms[view, 7], high - ray
    return ray
