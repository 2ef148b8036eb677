"""Joseph's projector and its adjoint in the Array API. Both are gathers."""

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.rays import FanRays, Rays
from sr3gpu.backends.storage import Storage


def projector(backend: Storage, rays: Rays) -> Map:
    """Each ray sums the image lines that it crosses, interpolated at the crossings."""
    xp = backend.xp
    if isinstance(rays, FanRays):
        by_rows, starts, steps, lengths, *_ = rays.lines()
    else:
        crossings = rays.crossings()
        by_rows, steps = crossings.by_rows[:, None], crossings.line_step[:, None]
        starts = crossings.start[:, None] + np.outer(crossings.ray_step, np.arange(rays.detectors))
        lengths = rays.length[:, None]

    def walk(lines: Array, view: int, chosen: np.ndarray) -> Array:
        numbers = backend.from_host(np.arange(lines.shape[0])[:, None])
        position = backend.from_host(starts[view]) + numbers * backend.from_host(steps[view])
        left = xp.floor(position)
        fraction = position - left
        values = (1 - fraction) * _read(backend, lines, left)
        values = values + fraction * _read(backend, lines, left + 1)
        return backend.from_host(chosen * lengths[view]) * xp.sum(values, axis=0)

    def project(image: Array, out: Array) -> Array:
        views = []
        for view, steep in enumerate(by_rows):
            passes = [(image, steep), (image.T, ~steep)]
            views.append(sum(walk(lines, view, chosen) for lines, chosen in passes if chosen.any()))
        return xp.stack(views)

    return project


def backprojector(backend: Storage, rays: Rays) -> Map:
    """Each pixel sums its nearest rays of every view under a triangle."""
    xp, (rows, columns) = backend.xp, rays.image_shape
    if isinstance(rays, FanRays):
        *_, length, sharpness, reach = rays.lines()
        across, depths, interpolating = rays.across, rays.depth, rays.interpolating
    else:
        across = np.column_stack([rays.origin, rays.row_step, rays.column_step])
        depths, interpolating = np.broadcast_to([1.0, 0, 0], across.shape), False
        length, reach = rays.length[:, None], rays.reach
        sharpness = np.broadcast_to(1 / rays.half_width[:, None], rays.sinogram_shape)

    def on_pixels(form: np.ndarray) -> Array:
        return _outer_sum(
            backend, form[0] + form[1] * np.arange(rows), form[2] * np.arange(columns)
        )

    def backproject(sinogram: Array, out: Array) -> Array:
        image, sinogram = backend.zeros(rays.image_shape), sinogram * backend.from_host(length)
        for view in range(sinogram.shape[0]):
            depth, slopes = on_pixels(depths[view]), backend.from_host(sharpness[view : view + 1])
            t = on_pixels(across[view]) / depth
            stretch, gain = (1, depth**-2) if interpolating else (depth, 1)
            for offset in range(1 - reach, 1 + reach):
                ray = xp.floor(t) + offset
                triangle = 1 - stretch * xp.abs(t - ray) * _read(backend, slopes, ray)
                weight = gain * xp.maximum(triangle, backend.scalar(0))
                image = image + weight * _read(backend, sinogram[view : view + 1, :], ray)
        return image

    return backproject


def _outer_sum(backend: Storage, down: np.ndarray, across: np.ndarray) -> Array:
    return backend.from_host(down[:, None]) + backend.from_host(across[None, :])


def _read(backend: Storage, lines: Array, places: Array) -> Array:
    """``lines[i, places[i, k]]``, and 0 outside the line. A single line serves every i."""
    xp, (count, width) = backend.xp, lines.shape
    inside = (places >= 0) & (places < width)
    line_starts = xp.arange(count, device=backend.device)[:, None] * width
    index = line_starts + xp.astype(xp.where(inside, places, backend.scalar(0)), line_starts.dtype)
    values = xp.take(xp.reshape(lines, (-1,)), xp.reshape(index, (-1,)))
    return xp.where(inside, xp.reshape(values, places.shape), backend.scalar(0))
