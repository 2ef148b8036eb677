"""Launch code for kernels/cone_upright.cu and kernels/cone_joseph.cu."""

import math
from functools import partial

import cupy
import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cone_rays import NEAREST, PREFERENCE, ConeRays
from sr3gpu.backends.cuda.raw import blocks_for, defined, launch
from sr3gpu.backends.cuda.schedule import Schedule


def projector(schedule: Schedule, rays: ConeRays) -> Map:
    return _map(schedule, rays, "project", math.prod(rays.sinogram_shape))


def backprojector(schedule: Schedule, rays: ConeRays) -> Map:
    slices, rows, columns = rays.image_shape
    if rays.upright:
        slices = math.ceil(slices / defined("STACKED", "cone_upright.cu"))
    name = "interpolate" if rays.interpolating else "backproject"
    return _map(schedule, rays, name, slices * rows * columns)


def _map(schedule: Schedule, rays: ConeRays, name: str, threads: int) -> Map:
    sizes = np.array([*rays.image_shape, *rays.sinogram_shape], np.int64)
    if upright := rays.upright:
        plane, kind = upright.plane, "upright"
        reaches = 1 / plane.lines().sharpness.min(axis=1)
        views = np.column_stack([plane.across, plane.depth, upright.heights, reaches])
        tables = [views, np.stack(upright.lines, axis=-1)]
        numbers = [upright.shared, NEAREST, float(rays.thickness)]
    else:
        tables, kind = [np.c_[rays.matrices.reshape(-1, 12), rays.reaches()]], "joseph"
        numbers = [*map(float, rays.voxel_size[:2]), *map(float, PREFERENCE[1:])]
    uploaded = [cupy.asarray(np.ascontiguousarray(table, schedule.dtype)) for table in tables]
    fixed = sizes, *uploaded, *numbers
    kernel = partial(
        launch, f"cone_{kind}.cu", f"{name}_{kind}", schedule.dtype, blocks_for(threads), *fixed
    )

    def apply(x: Array, out: Array) -> Array:
        schedule.in_charge.call(partial(kernel, x, out), [x], [out])
        return out

    return apply
