"""Joseph's projector and its adjoint in the Array API. Both are gathers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.records import ParallelRays

if TYPE_CHECKING:
    from sr3gpu.backends.reference import Backend


def project(backend: Backend, rays: ParallelRays, image: Array) -> Array:
    """Each ray sums the image lines that it crosses, interpolated at the crossings."""
    xp, crossings = backend.xp, rays.crossings()
    views = []
    for by_rows, start, ray_step, line_step, length in zip(*crossings, rays.length, strict=True):
        lines = image if by_rows else image.T
        position = _outer_sum(
            backend,
            start + line_step * np.arange(lines.shape[0]),
            ray_step * np.arange(rays.detectors),
        )
        left = xp.floor(position)
        fraction = position - left
        values = (1 - fraction) * _read(backend, lines, left)
        values = values + fraction * _read(backend, lines, left + 1)
        views.append(float(length) * xp.sum(values, axis=0))
    return xp.stack(views)


def backproject(backend: Backend, rays: ParallelRays, sinogram: Array) -> Array:
    """Each pixel sums its nearest rays of every view under a triangle."""
    xp, (rows, columns) = backend.xp, rays.image_shape
    image = backend.zeros(rays.image_shape)
    for view in range(sinogram.shape[0]):
        position = _outer_sum(
            backend,
            rays.origin[view] + rays.row_step[view] * np.arange(rows),
            rays.column_step[view] * np.arange(columns),
        )
        profile = float(rays.length[view]) * sinogram[view : view + 1, :]
        for offset in range(1 - rays.reach, 1 + rays.reach):
            ray = xp.floor(position) + offset
            triangle = 1 - xp.abs(position - ray) / float(rays.half_width[view])
            image = image + xp.maximum(triangle, backend.scalar(0)) * _read(backend, profile, ray)
    return image


def _outer_sum(backend: Backend, down: np.ndarray, across: np.ndarray) -> Array:
    return backend.from_host(down[:, None]) + backend.from_host(across[None, :])


def _read(backend: Backend, lines: Array, places: Array) -> Array:
    """``lines[i, places[i, k]]``, and 0 outside the line. A single line serves every i."""
    xp, (count, width) = backend.xp, lines.shape
    inside = (places >= 0) & (places < width)
    line_starts = xp.arange(count, device=backend.device)[:, None] * width
    index = line_starts + xp.astype(xp.where(inside, places, backend.scalar(0)), line_starts.dtype)
    values = xp.take(xp.reshape(lines, (-1,)), xp.reshape(index, (-1,)))
    return xp.where(inside, xp.reshape(values, places.shape), backend.scalar(0))
