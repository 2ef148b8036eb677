"""Launch code for the projector pairs. A thread serves a group of slices."""

import math
from functools import partial
from typing import Any

import cupy
import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cuda.raw import BLOCK, blocks_for, defined, launch
from sr3gpu.backends.cuda.schedule import Schedule
from sr3gpu.backends.rays import FanRays, ParallelRays, Rays

_WIDEST_LOAD = 16  # bytes
_DEEPEST = 4  # slices in a group: one load of floats. More would share little, and take registers


def _upload(table: Any, dtype: np.dtype) -> Array:
    return cupy.asarray(np.ascontiguousarray(table, dtype))


def _grouping(slices: int) -> tuple[int, int]:
    """How many groups there are, and the slices in each, some of which may be blank in the last."""
    depth = slices if slices <= 2 else _DEEPEST
    return math.ceil(slices / depth), depth


def projector(schedule: Schedule, rays: Rays, slices: int = 1) -> Map:
    dtype, (rows, columns), (groups, depth) = schedule.dtype, rays.image_shape, _grouping(slices)
    if isinstance(rays, FanRays):
        name, table = "project_fan", np.stack(rays.lines()[:4])
    else:
        name, table = "project_parallel", np.column_stack([*rays.crossings(), rays.length])
    margins, n = 2 * defined("IMAGE_MARGIN", "margins.cuh"), math.prod(rays.sinogram_shape)
    framed = [
        cupy.zeros((groups, lines, width + margins, depth), dtype)
        for lines, width in [(rows, columns), (columns, rows)]
    ]
    fixed = blocks_for(groups * n), n, _upload(table, dtype), slices, rows, columns, rays.detectors
    kernel = partial(launch, "project.cu", name, dtype, *fixed, SLICES=depth)

    def project(image: Array, out: Array) -> Array:
        schedule.in_charge.task("FrameImage", (image.size,), rows, columns, depth, image, *framed)
        schedule.in_charge.call(partial(kernel, *framed, out), framed, [out])
        return out

    return project


def backprojector(schedule: Schedule, rays: Rays, slices: int = 1) -> Map:
    if isinstance(rays, FanRays):
        return _fan_backprojector(schedule, rays, slices)
    return _parallel_backprojector(schedule, rays, slices)


def _parallel_backprojector(schedule: Schedule, rays: ParallelRays, slices: int) -> Map:
    table = np.column_stack([rays.across, rays.length, rays.length / rays.half_width])
    gather = _gathering(
        schedule, "backproject_parallel", rays, slices, table, rays.detectors, REACH=rays.reach
    )
    if slices == 1:
        return gather
    groups, depth = _grouping(slices)
    framed = cupy.zeros((groups, *rays.sinogram_shape, depth), schedule.dtype)
    return _framing(schedule, gather, slices, np.ones(rays.sinogram_shape), framed)


def _fan_backprojector(schedule: Schedule, rays: FanRays, slices: int) -> Map:
    lines, dtype, (groups, depth) = rays.lines(), schedule.dtype, _grouping(slices)
    sharpness = np.pad(lines.sharpness, [(0, 0), (2 * lines.reach,) * 2])
    # A FanRay is its slices, its sharpness, and what its alignment adds.
    ray_size = depth + min(depth, _WIDEST_LOAD // dtype.itemsize)
    framed = np.zeros((groups, *sharpness.shape, ray_size), dtype)
    framed[..., depth] = sharpness
    table, pitch = np.hstack([rays.across, rays.depth]), sharpness.shape[1]
    constants = {"REACH": lines.reach, "INTERPOLATING": rays.interpolating}
    gather = _gathering(schedule, "backproject_fan", rays, slices, table, pitch, **constants)
    return _framing(schedule, gather, slices, lines.length, _upload(framed, dtype))


def _framing(schedule: Schedule, gather: Map, slices: int, gains: Array, framed: Array) -> Map:
    """Gather from `framed`, once it holds each ray's value times its gain."""
    (views, detectors), (*_, pitch, ray_size) = gains.shape, framed.shape
    layout = views, slices, detectors, (pitch - detectors) // 2, _grouping(slices)[1], ray_size
    gains = _upload(gains, schedule.dtype)

    def backproject(sinogram: Array, out: Array) -> Array:
        schedule.in_charge.task("FrameSinogram", (sinogram.size,), *layout, sinogram, gains, framed)
        return gather(framed, out)

    return backproject


def _gathering(
    schedule: Schedule,
    name: str,
    rays: Rays,
    slices: int,
    table: Array,
    pitch: int,
    **constants: int,
) -> Map:
    dtype, (rows, columns), (groups, depth) = schedule.dtype, rays.image_shape, _grouping(slices)
    # A thread takes its pixels once, as it shares the views with its block.
    threads = groups * math.ceil(rows / defined("PIXELS", "backproject.cuh")) * columns
    fixed = slices, rows, columns, _upload(table, dtype), len(table), pitch
    blocks = math.ceil(threads / BLOCK)
    kernel = partial(launch, f"{name}.cu", name, dtype, blocks, *fixed, SLICES=depth, **constants)

    def gather(profiles: Array, out: Array) -> Array:
        schedule.in_charge.call(partial(kernel, profiles, out), [profiles], [out])
        return out

    return gather
