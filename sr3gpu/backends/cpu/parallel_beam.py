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
from sr3gpu.backends.cpu.threads import compiled, in_parallel, subroutine
from sr3gpu.backends.rays import ParallelRays

_STRIP = 32  # image lines, or views, that are summed in registers and stay in cache together
_ROWS = 4  # image rows that share the rays read for them
_BAND = 8  # groups of those rows that share a strip of views


def projector(rays: ParallelRays, dtype: np.dtype) -> Map:
    crossings, (rows, columns) = rays.crossings(), rays.image_shape
    spreads, lowest = _spreads(np.outer(crossings.ray_step, np.arange(LANES)), dtype)
    shuffle = lanes.shuffles(spreads.max() + 2)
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
    # The distances, in each view, from the lowest of a tile's pixels to the others.
    rows, columns = np.divmod(np.arange(_ROWS * LANES), LANES)
    spreads, lowest = _spreads(
        np.outer(rays.row_step, rows) + np.outer(rays.column_step, columns), dtype
    )
    padded = PaddedLines(*rays.sinogram_shape, spreads.max() + 2 * rays.reach, dtype)
    # A pixel at fraction f between two rays weighs them left − slope·f and right + slope·f.
    slope, skips = rays.length / rays.half_width, np.arange(rays.reach)[:, None]
    left = rays.length - skips * slope
    triangles = np.stack(np.broadcast_arrays(left, -slope, left - slope, slope), axis=-1).astype(
        dtype
    )
    shuffle = lanes.shuffles(spreads.max() + 1)
    geometry = rays.origin + lowest, rays.row_step, rays.column_step, spreads, shuffle, triangles

    def backproject(sinogram: Array, out: Array) -> Array:
        layout = padded.fill(sinogram), padded.margin, padded.width
        cost = _ROWS * out.shape[1] * len(sinogram)
        in_parallel(_backproject, -(-len(out) // _ROWS), *layout, *geometry, out, cost=cost)
        return out

    return backproject


def _spreads(places: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Each row of places measured from its lowest, and where that is."""
    lowest = places.min(axis=1)
    return (places - lowest[:, None]).astype(dtype), lowest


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
    image: Array,
) -> None:
    (count, stride), columns = profiles.shape, image.shape[1]
    pitch = -(-columns // LANES) * LANES
    sums = np.empty(_BAND * _ROWS * pitch, profiles.dtype)
    wholes = np.empty(_STRIP, np.int32)
    fractions = np.empty(_STRIP, sums.dtype)
    reach = len(triangles)
    first_place, last_place = reach - 1.0, margin + detectors + reach - 1.0

    for top in range(start * _ROWS, stop * _ROWS, _BAND * _ROWS):
        height = min(_BAND * _ROWS, stop * _ROWS - top)
        for at in range(0, sums.size, LANES):
            store(sums, at, lanes.zeros(sums))
        for first in range(0, count, _STRIP):
            corner = origin[first : first + _STRIP]
            down = row_step[first:]
            across = column_step[first:]
            for column in range(0, columns, LANES):
                for row in range(0, height, _ROWS):
                    for k in range(corner.size):
                        place = margin + corner[k] + (top + row) * down[k] + column * across[k]
                        place = min(max(place, first_place), last_place)
                        wholes[k], fractions[k] = np.int32(place), place - np.int32(place)
                    a = b = c = d = lanes.zeros(sums)
                    for skip in range(reach):  # rays between a pixel and the two that are read
                        weights = triangles[skip, first:]
                        for k in range(corner.size):
                            near, at = (first + k) * stride + wholes[k], (first + k) * _ROWS * LANES
                            sides = (weights[k, 0], weights[k, 1]), (weights[k, 2], weights[k, 3])
                            rays = profiles, near - skip, near + skip + 1, sides, fractions[k]
                            a = _add_two_rays(a, load(spreads, at), shuffle, *rays)
                            b = _add_two_rays(b, load(spreads, at + LANES), shuffle, *rays)
                            c = _add_two_rays(c, load(spreads, at + 2 * LANES), shuffle, *rays)
                            d = _add_two_rays(d, load(spreads, at + 3 * LANES), shuffle, *rays)
                    for k, total in enumerate((a, b, c, d)):
                        lanes.add_to(sums, (row + k) * pitch + column, total)
        unpad(sums, pitch, image[top : top + height])


@subroutine
def _add_two_rays(
    total: Any,
    spread: Any,
    shuffle: Any,
    profiles: Array,
    left: int,
    right: int,
    sides: Any,
    shift: float,
) -> Any:
    ray, fraction = whole_and_fraction(spread + shift)
    (left_base, left_slope), (right_base, right_slope) = sides
    total = total + lookup(profiles, left, ray, shuffle) * positive_part(
        fraction * left_slope + left_base
    )
    return total + lookup(profiles, right, ray, shuffle) * positive_part(
        fraction * right_slope + right_base
    )
