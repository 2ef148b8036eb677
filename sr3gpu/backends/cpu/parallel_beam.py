"""Joseph's projector and its adjoint, `LANES` rays or pixels at a time.

Where a vector starts is worked out in float64, and only the short distances from there to its
lanes in the working precision, so float32 weights are as good on a large image as on a small one.
"""

from typing import Any

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import (
    LANES,
    following,
    load,
    lookup,
    positive_part,
    store,
    whole_and_fraction,
)
from sr3gpu.backends.cpu.padding import PaddedLines, unpad, whole_vectors
from sr3gpu.backends.cpu.threads import compiled, in_parallel
from sr3gpu.backends.rays import ParallelRays

_STRIP = 32  # image lines, or views, that are summed in registers and stay in cache together
_ROWS = 4  # image rows that share the rays read for them
_BAND = 8  # groups of those rows that share a strip of views


def projector(rays: ParallelRays, dtype: np.dtype) -> Map:
    crossings, (rows, columns) = rays.crossings(), rays.image_shape
    spreads, lowest = _spreads(crossings.ray_step, dtype)
    shuffle = lanes.shuffles(spreads.max() + 2, dtype)
    passes = [
        (views, transpose, PaddedLines(count, width, spreads.max(), dtype))
        for views, transpose, count, width in [
            (np.flatnonzero(crossings.by_rows), False, rows, columns),
            (np.flatnonzero(~crossings.by_rows), True, columns, rows),
        ]
        if views.size
    ]
    geometry = crossings.start + lowest, crossings.ray_step, crossings.line_step, spreads, shuffle
    sums = np.empty((len(spreads), whole_vectors(rays.detectors)), dtype)
    lengths = rays.length.astype(dtype)[:, None]

    def project(image: Array, out: Array) -> Array:
        sums.fill(0)
        for views, transpose, padded in passes:
            layout = padded.fill(image, transpose), padded.margin, padded.width
            cost = len(padded.lines) * rays.detectors
            in_parallel(_project, views.size, views, *layout, *geometry, sums, cost=cost)
        return np.multiply(sums[:, : rays.detectors], lengths, out=out)

    return project


def backprojector(rays: ParallelRays, dtype: np.dtype) -> Map:
    spreads, lowest = _spreads(rays.column_step, dtype)
    lowest_row = np.minimum(0, (_ROWS - 1) * rays.row_step)
    spreads -= lowest_row[:, None]
    span = spreads.max() + (_ROWS - 1) * max(0, rays.row_step.max())
    padded = PaddedLines(*rays.sinogram_shape, span + 2 * rays.reach, dtype)
    triangles = np.stack([rays.length, rays.length / rays.half_width, rays.row_step], 1).astype(
        dtype
    )
    geometry = (
        *(rays.origin + lowest + lowest_row, rays.row_step, rays.column_step),
        *(spreads, lanes.shuffles(span + 1, dtype), triangles, rays.reach),
    )

    def backproject(sinogram: Array, out: Array) -> Array:
        layout = padded.fill(sinogram), padded.margin, padded.width
        cost = _ROWS * out.shape[1] * len(sinogram)
        in_parallel(_backproject, -(-len(out) // _ROWS), *layout, *geometry, out, cost=cost)
        return out

    return backproject


def _spreads(steps: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """For each view, the distances of its lanes from the lowest, and where that one is."""
    lowest = np.minimum(0, (LANES - 1) * steps)
    return (np.outer(steps, np.arange(LANES)) - lowest[:, None]).astype(dtype), lowest


@compiled
def _project(
    start: int,
    stop: int,
    views: Array,
    lines: Array,
    margin: int,
    width: int,
    ray_start: Array,
    ray_step: Array,
    line_step: Array,
    spreads: Array,
    shuffle: Any,
    sums: Array,
) -> None:
    count, stride = lines.shape
    wholes, fractions = np.empty(_STRIP, np.int32), np.empty(_STRIP, lines.dtype)
    for top in range(0, count, _STRIP):
        height = min(_STRIP, count - top)
        for view in views[start:stop]:
            spread, drift = load(spreads, view * LANES), line_step[view]
            for ray in range(0, sums.shape[1], LANES):
                entry = margin + ray_start[view] + top * drift + ray * ray_step[view]
                leave = entry + (height - 1) * drift
                if max(entry, leave) < 0 or min(entry, leave) > margin + width:
                    continue
                for line in range(_STRIP):
                    place = min(max(entry + line * drift, 0.0), margin + width)
                    wholes[line], fractions[line] = np.int32(place), place - np.int32(place)
                total = lanes.zeros(lines)
                for line in range(height):
                    pixel, fraction = whole_and_fraction(spread + fractions[line])
                    offset = (top + line) * stride + wholes[line]
                    left = lookup(lines, offset, pixel, shuffle)
                    right = lookup(lines, offset, following(pixel), shuffle)
                    total = total + (left + fraction * (right - left))
                lanes.add_to(sums, view * sums.shape[1] + ray, total)


@compiled
def _backproject(
    start: int,
    stop: int,
    profiles: Array,
    margin: int,
    detectors: int,
    origin: Array,
    row_step: Array,
    column_step: Array,
    spreads: Array,
    shuffle: Any,
    triangles: Array,
    reach: int,
    image: Array,
) -> None:
    (count, stride), columns = profiles.shape, image.shape[1]
    pitch = -(-columns // LANES) * LANES
    sums = np.empty(_BAND * _ROWS * pitch, profiles.dtype)
    first_place, last_place = reach - 1.0, margin + detectors + reach - 1.0

    for top in range(start * _ROWS, stop * _ROWS, _BAND * _ROWS):
        height = min(_BAND * _ROWS, stop * _ROWS - top)
        for at in range(0, sums.size, LANES):
            store(sums, at, lanes.zeros(sums))
        for first in range(0, count, _STRIP):
            for column in range(0, columns, LANES):
                for row in range(0, height, _ROWS):
                    a = b = c = d = lanes.zeros(sums)
                    for skip in range(reach):  # rays between a pixel and the two that are read
                        for view in range(np.uintp(first), np.uintp(min(first + _STRIP, count))):
                            place = (
                                origin[view]
                                + (top + row) * row_step[view]
                                + column * column_step[view]
                            )
                            place = min(max(margin + place, first_place), last_place)
                            near = np.intp(view) * stride + np.intp(place)
                            length, slope, down = (
                                triangles[view, 0],
                                triangles[view, 1],
                                triangles[view, 2],
                            )
                            peak = length - sums.dtype.type(skip) * slope
                            rays = profiles, near - skip, near + skip + 1, peak, slope
                            position = load(spreads, view * LANES) + (place - np.intp(place))
                            a = _add_two_rays(a, position, shuffle, *rays)
                            b = _add_two_rays(b, position + down, shuffle, *rays)
                            c = _add_two_rays(c, position + down + down, shuffle, *rays)
                            d = _add_two_rays(d, position + down + down + down, shuffle, *rays)
                    for k, total in enumerate((a, b, c, d)):
                        lanes.add_to(sums, (row + k) * pitch + column, total)
        unpad(sums, pitch, image[top : top + height])


@compiled
def _add_two_rays(
    total: Any,
    position: Any,
    shuffle: Any,
    profiles: Array,
    left: int,
    right: int,
    peak: float,
    slope: float,
) -> Any:
    ray, fraction = whole_and_fraction(position)
    total = total + lookup(profiles, left, ray, shuffle) * positive_part(peak - fraction * slope)
    return total + lookup(profiles, right, ray, shuffle) * positive_part(
        fraction * slope + (peak - slope)
    )
