"""The pair for `UprightRays`, a block of slices and a batch of views at a time.

So its workspace is a copy of one block and of one batch, however large the scan is.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cone_rays import MOST_SHARED, NEAREST, UprightRays
from sr3gpu.backends.cpu import cone_tracing
from sr3gpu.backends.cpu.cone_packing import (
    MARGIN,
    Lengths,
    Planes,
    add_unpacked,
    pack,
    packed_array,
)
from sr3gpu.backends.cpu.cone_tracing import Sweep
from sr3gpu.backends.cpu.lanes import LANES, shuffles
from sr3gpu.backends.cpu.padding import whole_vectors
from sr3gpu.backends.cpu.threads import in_parallel

_TALLEST = (
    320  # slices in a block. It bounds the rounding of running sums, and the cache that is needed
)
_BATCH = 32  # views, whose packed rays stay in the last cache


class _Block(NamedTuple):
    slices: range
    lowest: np.ndarray  # in each view, of the `rows` that may see it
    rows: int


class _Scan:
    """The tables of the rays, with the views in order of angle and the rows rising."""

    def __init__(self, rays: UprightRays, dtype: np.dtype) -> None:
        plane, lines = rays.plane, rays.lines
        self.rays, self.dtype, (_, self.columns) = rays, dtype, plane.sinogram_shape
        normal = plane.across[:, 1:] - self.columns / 2 * plane.depth[:, 1:]
        self._order = order = np.argsort(np.arctan2(*normal.T), kind="stable")
        self._paths = np.stack([*lines[:3], *lines[4:]], axis=-1)[order]
        self._level = lines.length[order].astype(dtype)
        self._climb = (rays.thickness * lines.depth_step[order]).astype(dtype)
        self.forms = np.hstack([plane.across, plane.depth])[order]

        source, bottom, pitch = rays.heights[order].T
        self._is_flipped = bool(pitch[0] < 0)
        self._heights = np.c_[source, bottom + self._is_flipped * rays.rows * pitch, np.abs(pitch)]
        # The middle of a run may lie outside the image.
        beyond = MOST_SHARED * np.abs(plane.depth[:, 1:]).sum(axis=1)
        corners = plane.corners(plane.depth)
        depths = np.maximum([corners.min(axis=1) - beyond, corners.max(axis=1) + beyond], NEAREST)
        self._depths = depths[:, order]
        self.pitches = self._depths * np.abs(pitch)  # of the rows, in slices

    def blocks(self) -> list[_Block]:
        slices, (source, bottom, pitch), found = self.rays.slices, self._heights.T, []
        height = whole_vectors(math.ceil(slices / math.ceil(slices / _TALLEST)))
        for first, end in itertools.pairwise([*range(0, slices, height), slices]):
            edges = ((np.reshape([first, end], (2, 1, 1)) - source) / self._depths - bottom) / pitch
            low = np.clip(np.floor(edges.min(axis=(0, 1))) - 1, 0, self.rays.rows - 1)
            high = np.clip(np.ceil(edges.max(axis=(0, 1))) + 1, low + 1, self.rays.rows)
            rows = int(np.max(high - low))
            lowest = np.minimum(low, self.rays.rows - rows).astype(np.intp)
            found.append(_Block(range(first, end), lowest, rows))
        return found

    def batch(self, block: _Block, first: int, end: int) -> tuple[Sweep, Planes, Lengths]:
        rays, views = self.rays, slice(first, min(first + _BATCH, end))
        lowest, (source, bottom, pitch) = block.lowest[views], self._heights[views].T
        heights = np.c_[source - block.slices.start, bottom + lowest * pitch, pitch]
        sizes = rays.plane.image_shape, len(block.slices), block.rows, rays.shared
        row = rays.rows - 1 - lowest if self._is_flipped else lowest
        starts = (self._order[views] * rays.rows + row) * self.columns
        stride = -self.columns if self._is_flipped else self.columns
        return (
            Sweep(self._paths[views], heights, *sizes),
            Planes(starts, stride, block.rows, self.columns),
            Lengths(
                self._level[views], self._climb[views], heights[:, 1] + pitch / 2, pitch.copy()
            ),
        )

    def packed_volume(self, block: _Block) -> tuple[Planes, Array]:
        """The block's place in the volume, and its copy, which has a margin of image rows too."""
        (rows, columns), slices = self.rays.plane.image_shape, block.slices
        starts = (slices.start * rows + np.arange(rows)) * columns
        packed = packed_array(rows + 3 * MARGIN, columns, len(slices), self.dtype)
        return Planes(starts, rows * columns, len(slices), columns), packed

    def packed_rays(self, block: _Block) -> Array:
        return packed_array(_BATCH, self.columns, block.rows, self.dtype)


def projector(rays: UprightRays, dtype: np.dtype) -> Map:
    scan = _Scan(rays, dtype)
    shuffle, blocks = shuffles(2 + (LANES - 1) * scan.pitches.max()), scan.blocks()

    def project_views(start: int, stop: int, block: _Block, volume: Array, out: Array) -> None:
        packed = scan.packed_rays(block)
        for first in range(start, stop, _BATCH):
            sweep, frames, lengths = scan.batch(block, first, stop)
            cone_tracing.project(sweep, volume, packed, shuffle)
            add_unpacked(0, len(sweep.paths), out, frames, lengths, packed)
            packed.fill(0)

    def project(volume: Array, out: Array) -> Array:
        out.fill(0)
        for block in blocks:
            planes, packed = scan.packed_volume(block)
            arguments = volume.ravel(), planes, None, True, packed[MARGIN:]
            in_parallel(pack, len(planes.starts), *arguments, cost=packed[0].size)
            in_parallel(project_views, len(out), block, packed, out.ravel(), cost=packed.size)
        return out

    return project


def backprojector(rays: UprightRays, dtype: np.dtype) -> Map:
    scan, is_fdk = _Scan(rays, dtype), rays.plane.interpolating
    shuffle, blocks = shuffles(2 + (LANES - 1) / scan.pitches.min()), scan.blocks()

    def add_views(stack: Array, block: _Block, volume: Array) -> None:
        packed = scan.packed_rays(block)
        for first in range(0, len(stack), _BATCH):
            sweep, frames, lengths = scan.batch(block, first, len(stack))
            arguments = stack.ravel(), frames, None if is_fdk else lengths, not is_fdk, packed
            in_parallel(pack, len(sweep.paths), *arguments, cost=4 * packed[0].size)
            arrays, cost = (sweep, packed, volume, shuffle), len(sweep.paths) * volume[0].size
            if is_fdk:
                forms, rows = scan.forms[first : first + _BATCH], sweep.image_shape[0]
                in_parallel(cone_tracing.interpolate, rows, forms, *arrays, cost=cost)
                continue
            # Each thread has lines of its own, so the two directions take turns.
            for axis, lines in enumerate(sweep.image_shape):
                runs = math.ceil(lines / rays.shared)
                in_parallel(cone_tracing.backproject, runs, axis, *arrays, cost=rays.shared * cost)

    def backproject(stack: Array, out: Array) -> Array:
        out.fill(0)
        for block in blocks:
            planes, packed = scan.packed_volume(block)
            add_views(stack, block, packed)
            arguments = out.ravel(), planes, None, packed[MARGIN:]
            in_parallel(add_unpacked, len(planes.starts), *arguments, cost=packed[0].size)
        return out

    return backproject
