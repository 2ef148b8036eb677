"""Joseph's projector and its adjoint, `LANES` rays or pixels at a time.

Where a vector starts is worked out in float64, and only the short distances from there to its
lanes in the working precision, so float32 weights are as good on a large image as on a small one.
"""

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cpu.lanes import (
    LANES,
    WINDOW,
    load,
    lookup,
    positive_part,
    store,
    whole_and_fraction,
)
from sr3gpu.backends.cpu.padding import PaddedLines
from sr3gpu.backends.cpu.threads import compiled, in_parallel
from sr3gpu.backends.records import ParallelRays

_STRIP = 32  # image lines, or views, that are summed in a register and stay in cache together
_BAND = 32  # image rows that share a strip of views


def projector(rays: ParallelRays, dtype: np.dtype) -> Map:
    crossings = rays.crossings()
    span = (LANES - 1) * np.abs(crossings.ray_step).max()
    rows, columns = rays.image_shape
    passes = [
        (views, transpose, width, PaddedLines(count, width, span, dtype))
        for views, transpose, count, width in [
            (np.flatnonzero(crossings.by_rows), False, rows, columns),
            (np.flatnonzero(~crossings.by_rows), True, columns, rows),
        ]
        if views.size
    ]

    def project(image: Array, out: Array) -> Array:
        for views, transpose, width, padded in passes:
            layout = padded.fill(image, transpose), padded.margin, width
            geometry = *crossings[1:], rays.length
            cost = len(padded.lines) * rays.detectors
            in_parallel(_project, views.size, views, *layout, *geometry, out, cost=cost)
        return out

    return project


def backprojector(rays: ParallelRays, dtype: np.dtype) -> Map:
    span = (LANES - 1) * np.abs(rays.column_step).max() + 2 * rays.reach
    padded = PaddedLines(*rays.sinogram_shape, span, dtype)
    geometry = rays.origin, rays.row_step, rays.column_step, rays.half_width, rays.length

    def backproject(sinogram: Array, out: Array) -> Array:
        layout = padded.fill(sinogram), padded.margin, rays.detectors
        cost = out.shape[1] * len(sinogram)
        in_parallel(_backproject, len(out), *layout, *geometry, rays.reach, out, cost=cost)
        return out

    return backproject


@compiled
def _lane_distances(step: float, out: Array) -> float:
    """Store each lane's distance from the lowest lane, and return where that one is."""
    lowest = min(0.0, (LANES - 1) * step)
    for lane in range(LANES):
        out[lane] = lane * step - lowest
    return lowest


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
    length: Array,
    sinogram: Array,
) -> None:
    (count, stride), detectors = lines.shape, sinogram.shape[1]
    sums = np.zeros((stop - start, -(-detectors // LANES) * LANES), lines.dtype)
    distances, zeros = np.empty(LANES, lines.dtype), np.zeros(LANES, lines.dtype)
    wholes, fractions = np.empty(_STRIP, np.int32), np.empty(_STRIP, lines.dtype)

    for top in range(0, count, _STRIP):
        strip = lines[top : top + _STRIP]
        for k in range(stop - start):
            view = views[start + k]
            step, drift = ray_step[view], line_step[view]
            narrow = (LANES - 1) * abs(step) + 2 < WINDOW
            origin = margin + ray_start[view] + top * drift + _lane_distances(step, distances)
            spread = load(distances, 0)
            for ray in range(0, detectors, LANES):
                entry = origin + ray * step
                leave = entry + (len(strip) - 1) * drift
                if max(entry, leave) < 0 or min(entry, leave) > margin + width:
                    continue
                for line in range(_STRIP):
                    place = min(max(entry + line * drift, 0.0), margin + width)
                    wholes[line] = np.int32(place)
                    fractions[line] = place - np.int32(place)
                total = load(zeros, 0)
                for line in range(len(strip)):
                    pixel, fraction = whole_and_fraction(spread + fractions[line])
                    offset = line * stride + wholes[line]
                    left = lookup(strip, offset, pixel, narrow)
                    right = lookup(strip, offset + 1, pixel, narrow)
                    total = total + (left + fraction * (right - left))
                at = k * sums.shape[1] + ray
                store(sums, at, load(sums, at) + total)

    for k in range(stop - start):
        view = views[start + k]
        for ray in range(detectors):
            sinogram[view, ray] = length[view] * sums[k, ray]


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
    half_width: Array,
    length: Array,
    reach: int,
    image: Array,
) -> None:
    (count, stride), columns, real = profiles.shape, image.shape[1], profiles.dtype
    sums = np.empty((_BAND, -(-columns // LANES) * LANES), real)
    distances, lowest = np.empty((count, LANES), real), np.empty(count)
    for view in range(count):
        lowest[view] = margin + origin[view] + _lane_distances(column_step[view], distances[view])
    narrow = distances.max() + 2 < WINDOW
    slope, zeros = (length / half_width).astype(real), np.zeros(LANES, real)
    wholes, fractions = np.empty(_STRIP, np.int32), np.empty(_STRIP, real)
    left_peak, right_peak = np.empty(_STRIP, real), np.empty(_STRIP, real)
    first_place, last_place = reach - 1.0, margin + detectors + reach - 1.0

    for top in range(start, stop, _BAND):
        height = min(_BAND, stop - top)
        sums[:] = 0
        for first in range(0, count, _STRIP):
            strip, spreads, slopes = (
                profiles[first : first + _STRIP],
                distances[first:],
                slope[first:],
            )
            corner, down, across = lowest[first:], row_step[first:], column_step[first:]
            for skip in range(reach):  # rays between the pixel and the two that are read
                for view in range(len(strip)):
                    left_peak[view] = length[first + view] - skip * slopes[view]
                    right_peak[view] = left_peak[view] - slopes[view]
                for column in range(0, columns, LANES):
                    for row in range(height):
                        for view in range(len(strip)):
                            place = corner[view] + (top + row) * down[view] + column * across[view]
                            place = min(max(place, first_place), last_place)
                            wholes[view] = np.int32(place)
                            fractions[view] = place - np.int32(place)
                        total = load(zeros, 0)
                        for view in range(len(strip)):
                            position = load(spreads, view * LANES) + fractions[view]
                            ray, fraction = whole_and_fraction(position)
                            offset, drop = view * stride + wholes[view], fraction * slopes[view]
                            left = lookup(strip, offset - skip, ray, narrow)
                            right = lookup(strip, offset + skip + 1, ray, narrow)
                            total = total + (
                                left * positive_part(left_peak[view] - drop)
                                + right * positive_part(right_peak[view] + drop)
                            )
                        at = row * sums.shape[1] + column
                        store(sums, at, load(sums, at) + total)
        for row in range(height):
            for column in range(columns):
                image[top + row, column] = sums[row, column]
