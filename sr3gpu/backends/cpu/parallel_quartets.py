"""The loops of `parallel_beam.py` for four slices at once, which share indices and weights.

Rays or pixels stay in the lanes, so a slab need not fill those to gain.
"""

from typing import Any

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import (
    LANES,
    entry,
    following,
    inlined,
    load,
    lookup,
    positive_part,
    store,
    whole_and_fraction,
)
from sr3gpu.backends.cpu.padding import PaddedLines, aligned_array, whole_vectors
from sr3gpu.backends.cpu.parallel_beam import pixel_geometry, ray_geometry
from sr3gpu.backends.cpu.threads import compiled, in_parallel
from sr3gpu.backends.rays import ParallelRays

QUARTET = 4
_STRIP = 32  # image lines, or views, that are summed in registers and stay in cache together
_ROWS = 2  # image rows that share the rays read for them
_BAND = 32  # image rows that share a strip of views
_TOGETHER = 8  # views that take turns along a strip, so that they find it in the nearest cache


def projector(rays: ParallelRays, dtype: np.dtype) -> Map:
    by_rows, (rows, columns) = rays.crossings().by_rows, rays.image_shape
    *geometry, spreads, _ = ray_geometry(rays, dtype)
    passes = [
        (views, transpose, [PaddedLines(count, width, spreads.max(), dtype) for _ in range(QUARTET)])
        for views, transpose, count, width in [
            (np.flatnonzero(by_rows), False, rows, columns),
            (np.flatnonzero(~by_rows), True, columns, rows),
        ]
        if views.size
    ]
    sums = aligned_array((len(spreads), QUARTET, whole_vectors(rays.detectors)), dtype)
    lengths = rays.length.astype(dtype)[:, None, None]

    def project(volume: Array, out: Array) -> Array:
        for first in range(0, len(volume), QUARTET):
            images = volume[first : first + QUARTET]
            sums.fill(0)
            for views, transpose, padded in passes:
                for lines, image in zip(padded, images, strict=False):
                    lines.fill(image, transpose)
                layout, cost = _layout(padded), QUARTET * len(padded[0].lines) * rays.detectors
                in_parallel(_project, views.size, views, *layout, *geometry, spreads, sums, cost=cost)
            found = sums[:, : len(images), : rays.detectors]
            np.multiply(found, lengths, out=out[:, first : first + QUARTET])
        return out

    return project


def backprojector(rays: ParallelRays, dtype: np.dtype) -> Map:
    *geometry, spreads, _, triangles = pixel_geometry(rays, _ROWS, dtype)
    span, (rows, columns) = spreads.max() + 2 * rays.reach, rays.image_shape
    padded = [PaddedLines(*rays.sinogram_shape, span, dtype) for _ in range(QUARTET)]
    fixed = *_layout(padded), *geometry, spreads, triangles

    def backproject(stack: Array, out: Array) -> Array:
        for first in range(0, len(out), QUARTET):
            images, cost = out[first : first + QUARTET], QUARTET * _ROWS * columns * len(stack)
            for k in range(len(images)):
                padded[k].lines[:, padded[k].margin :][:, : rays.detectors] = stack[:, first + k]
            in_parallel(_backproject, -(-rows // _ROWS), *fixed, images, cost=cost)
        return out

    return backproject


def _layout(padded: list[PaddedLines]) -> tuple[Any, int, int]:
    return tuple(each.lines for each in padded), padded[0].margin, padded[0].width


@compiled
def _project(
    start: int,
    stop: int,
    views: Array,
    images: Any,
    margin: int,
    width: int,
    ray_start: Array,
    ray_step: Array,
    line_step: Array,
    spreads: Array,
    sums: Array,
) -> None:
    (count, stride), pitch = images[0].shape, sums.shape[2]
    wholes, fractions = np.empty(_STRIP, np.int32), np.empty(_STRIP, sums.dtype)
    for top in range(0, count, _STRIP):
        height = min(_STRIP, count - top)
        for group in range(start, stop, _TOGETHER):
            for ray in range(0, pitch, LANES):
                for turn in range(group, min(group + _TOGETHER, stop)):
                    view = views[turn]
                    spread, drift = load(spreads, view * LANES), line_step[view]
                    enter = margin + ray_start[view] + top * drift + ray * ray_step[view]
                    leave = enter + (height - 1) * drift
                    if max(enter, leave) < 0 or min(enter, leave) > margin + width:
                        continue
                    for line in range(_STRIP):
                        place = min(max(enter + line * drift, 0.0), margin + width)
                        wholes[line], fractions[line] = np.int32(place), place - np.int32(place)
                    totals = _zeros(sums)
                    for line in range(height):
                        pixel, fraction = whole_and_fraction(spread + entry(fractions, line))
                        at = (top + line) * stride + entry(wholes, line)
                        totals = _add(totals, images, at, pixel, 1 - fraction)
                        totals = _add(totals, images, at, following(pixel), fraction)
                    _deposit(sums, view * QUARTET * pitch + ray, pitch, totals)


@compiled
def _backproject(
    start: int,
    stop: int,
    profiles: Any,
    margin: int,
    detectors: int,
    origin: Array,
    row_step: Array,
    column_step: Array,
    spreads: Array,
    triangles: Array,
    images: Array,
) -> None:
    (count, stride), (slices, rows, columns), reach = profiles[0].shape, images.shape, len(triangles)
    pitch = -(-columns // LANES) * LANES
    sums = lanes.aligned(_BAND * QUARTET * pitch, spreads)
    wholes, fractions = np.empty(_STRIP, np.int32), np.empty(_STRIP, sums.dtype)
    first_place, last_place = reach - 1.0, margin + detectors + reach - 1.0

    for top in range(start * _ROWS, stop * _ROWS, _BAND):
        height = min(_BAND, min(stop * _ROWS, rows) - top)
        for at in range(0, sums.size, LANES):
            store(sums, at, lanes.zeros(sums))
        for first in range(0, count, _STRIP):
            views = min(_STRIP, count - first)
            for column in range(0, columns, LANES):
                for row in range(0, height, _ROWS):
                    for k in range(views):
                        place = margin + entry(origin, first + k)
                        place += (top + row) * entry(row_step, first + k)
                        place += column * entry(column_step, first + k)
                        place = min(max(place, first_place), last_place)
                        wholes[k], fractions[k] = np.int32(place), place - np.int32(place)
                    upper = lower = _zeros(sums)
                    for skip in range(reach):  # rays between a pixel and the two that are read
                        for k in range(views):
                            view, shift = first + k, entry(fractions, k)
                            near, at = view * stride + entry(wholes, k), view * _ROWS * LANES
                            rays = near - skip, near + skip + 1, 4 * (skip * count + view)
                            places = load(spreads, at) + shift, load(spreads, at + LANES) + shift
                            upper = _add_two_rays(upper, places[0], profiles, triangles, rays)
                            lower = _add_two_rays(lower, places[1], profiles, triangles, rays)
                    _deposit(sums, row * QUARTET * pitch + column, pitch, upper)
                    _deposit(sums, (row + 1) * QUARTET * pitch + column, pitch, lower)
        for row in range(height):
            for z in range(slices):
                for column in range(0, columns, LANES):
                    total = load(sums, (row * QUARTET + z) * pitch + column)
                    at = (z * rows + top + row) * columns + column
                    lanes.store_first(images, at, columns - column, total)


@inlined
def _add_two_rays(totals: Any, places: Any, profiles: Any, triangles: Array, rays: Any) -> Any:
    (left, right, sides), (ray, fraction) = rays, whole_and_fraction(places)
    falling = fraction * entry(triangles, sides + 1) + entry(triangles, sides)
    rising = fraction * entry(triangles, sides + 3) + entry(triangles, sides + 2)
    totals = _add(totals, profiles, left, ray, positive_part(falling))
    return _add(totals, profiles, right, ray, positive_part(rising))


@inlined
def _zeros(like: Array) -> Any:
    zero = lanes.zeros(like)
    return zero, zero, zero, zero


@inlined
def _add(totals: Any, arrays: Any, offset: int, indices: Any, weights: Any) -> Any:
    return (
        totals[0] + weights * lookup(arrays[0], offset, indices, True),
        totals[1] + weights * lookup(arrays[1], offset, indices, True),
        totals[2] + weights * lookup(arrays[2], offset, indices, True),
        totals[3] + weights * lookup(arrays[3], offset, indices, True),
    )


@inlined
def _deposit(sums: Array, at: int, pitch: int, totals: Any) -> None:
    for z in range(QUARTET):
        store(sums, at + z * pitch, load(sums, at + z * pitch) + totals[z])
