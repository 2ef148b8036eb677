"""Launch code for the projector pairs."""

import math
from functools import partial
from typing import Any

import cupy
import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cuda.raw import BLOCK, blocks_for, defined, launch
from sr3gpu.backends.cuda.schedule import Schedule
from sr3gpu.backends.rays import FanRays, ParallelRays, Rays


def _upload(table: Any, dtype: np.dtype) -> Array:
    return cupy.asarray(np.ascontiguousarray(table, dtype))


def projector(schedule: Schedule, rays: Rays, slices: int = 1) -> Map:
    dtype, (rows, columns) = schedule.dtype, rays.image_shape
    if isinstance(rays, FanRays):
        name, geometry = "project_fan", [_upload(rays.lines()[:4], dtype)]
    else:
        table = _upload(np.column_stack([*rays.crossings(), rays.length]), dtype)
        name, geometry = "project_parallel", [rays.detectors, table]
    margins, n = 2 * defined("IMAGE_MARGIN", "margins.cuh"), math.prod(rays.sinogram_shape)
    framed = [cupy.zeros((m, k + margins), dtype) for m, k in [(rows, columns), (columns, rows)]]
    kernel = partial(launch, "project.cu", name, dtype, blocks_for(n), n, *geometry, rows, columns)

    def project(image: Array, out: Array) -> Array:
        schedule.in_charge.task("FrameImage", (image.size,), rows, columns, image, *framed)
        schedule.in_charge.call(partial(kernel, *framed, out), framed, [out])
        return out

    return project


def backprojector(schedule: Schedule, rays: Rays, slices: int = 1) -> Map:
    if isinstance(rays, FanRays):
        return _fan_backprojector(schedule, rays)
    return _parallel_backprojector(schedule, rays)


def _parallel_backprojector(schedule: Schedule, rays: ParallelRays) -> Map:
    steps, slope = (rays.row_step, rays.column_step), rays.length / rays.half_width
    table = np.column_stack([rays.origin, *steps, rays.length, slope])
    return _gathering(schedule, "backproject_parallel", rays, table, REACH=rays.reach)


def _fan_backprojector(schedule: Schedule, rays: FanRays) -> Map:
    lines, table = rays.lines(), np.hstack([rays.across, rays.depth])
    constants = {"REACH": lines.reach, "INTERPOLATING": rays.interpolating}
    gather, margin = (
        _gathering(schedule, "backproject_fan", rays, table, **constants),
        2 * lines.reach,
    )
    framed = np.pad(lines.sharpness[..., None], [(0, 0), (margin, margin), (1, 0)])
    lengths, framed = (_upload(array, schedule.dtype) for array in (lines.length, framed))

    def backproject(sinogram: Array, out: Array) -> Array:
        fields = rays.detectors, margin, sinogram, lengths, framed
        schedule.in_charge.task("FrameSinogram", (sinogram.size,), *fields)
        return gather(framed, out)

    return backproject


def _gathering(schedule: Schedule, name: str, rays: Rays, table: Array, **constants: int) -> Map:
    dtype, (rows, columns) = schedule.dtype, rays.image_shape
    # A thread takes its pixels once, as it shares the views with its block.
    blocks = math.ceil(math.ceil(rows / defined("PIXELS", "backproject.cuh")) * columns / BLOCK)
    fixed = blocks, rows, columns, _upload(table, dtype)
    kernel = partial(launch, f"{name}.cu", name, dtype, *fixed, **constants)

    def gather(profiles: Array, out: Array) -> Array:
        schedule.in_charge.call(
            partial(kernel, *profiles.shape[:2], profiles, out), [profiles], [out]
        )
        return out

    return gather
