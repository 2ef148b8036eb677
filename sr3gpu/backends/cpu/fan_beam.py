"""Joseph's projector and its adjoint for a fan beam, `LANES` rays or pixels at a time."""

from typing import Any

import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import (
    LANES,
    absolute,
    at_most,
    following,
    load,
    lookup,
    positive_part,
    store,
    whole_and_fraction,
)
from sr3gpu.backends.cpu.padding import PaddedLines, unpad, whole_vectors
from sr3gpu.backends.cpu.threads import compiled, in_parallel
from sr3gpu.backends.rays import FanRays

_STRIP = 32  # image lines, or views, that are summed in a register and stay in cache together
_BAND = 16  # image rows that share a strip of views


def projector(rays: FanRays, dtype: np.dtype) -> Map:
    lines, (rows, columns) = rays.lines(), rays.image_shape
    sums = np.empty((len(lines.length), whole_vectors(rays.detectors)), dtype)
    lengths, extra = lines.length.astype(dtype), sums.shape[1] - rays.detectors

    def in_blocks(table: Array) -> Array:
        return np.pad(table, [(0, 0), (0, extra)], "edge").reshape(-1, LANES)

    by_rows, start, step = map(in_blocks, lines[:3])
    passes: list[Any] = []
    for mask, transpose, count, width in [
        (by_rows, False, rows, columns),
        (~by_rows, True, columns, rows),
    ]:
        if not (blocks := np.flatnonzero(mask.any(axis=1))).size:
            continue
        # Where a block holds both kinds of ray, the other kind's lanes idle as copies of these.
        chosen = mask[blocks]
        first, last = chosen.argmax(axis=1), LANES - 1 - chosen[:, ::-1].argmax(axis=1)
        lane = np.clip(np.arange(LANES), first[:, None], last[:, None])
        starts, steps = start[blocks[:, None], lane], step[blocks[:, None], lane]
        span = max(np.ptp(starts + line * steps, axis=1).max() for line in (0, count))
        padded = PaddedLines(count, width, 1, dtype)
        tables = (table.astype(dtype) for table in (starts + padded.margin, steps, chosen))
        passes.append((padded, transpose, (blocks, *tables, lanes.shuffles(span + 3))))

    def project(image: Array, out: Array) -> Array:
        sums.fill(0)
        for padded, transpose, geometry in passes:
            layout = padded.fill(image, transpose), padded.margin + padded.width
            cost = LANES * len(padded.lines)
            in_parallel(_project, len(geometry[0]), *layout, *geometry, sums, cost=cost)
        return np.multiply(sums[:, : rays.detectors], lengths, out=out)

    return project


def backprojector(rays: FanRays, dtype: np.dtype) -> Map:
    lines, depths = rays.lines(), rays.corners(rays.depth)
    profiles, slopes = (PaddedLines(*rays.sinogram_shape, 2 * lines.reach, dtype) for _ in range(2))
    slopes.fill(lines.sharpness.astype(dtype))
    lengths, weighted = lines.length.astype(dtype), np.empty(rays.sinogram_shape, dtype)
    forms = np.hstack([rays.across + profiles.margin * rays.depth, rays.depth]).T.astype(
        dtype, order="C"
    )
    # The most that t can change from one pixel to the next, which it does at a corner.
    columns_seen = rays.corners(rays.across) / depths
    change = np.abs(rays.across[:, 2:] - columns_seen * rays.depth[:, 2:]).max(axis=1) / depths.min(
        axis=1
    )
    shuffle = lanes.shuffles((LANES - 1) * change.max() + 1 + 2 * lines.reach)
    geometry = (
        forms,
        slopes.lines,
        np.arange(LANES, dtype=dtype),
        shuffle,
        lines.reach,
        rays.interpolating,
    )

    def backproject(sinogram: Array, out: Array) -> Array:
        layout = (
            profiles.fill(np.multiply(lengths, sinogram, out=weighted)),
            profiles.margin + rays.detectors,
        )
        in_parallel(
            _backproject, len(out), *layout, *geometry, out, cost=out.shape[1] * len(sinogram)
        )
        return out

    return backproject


@compiled
def _window(first: Any, last: Any, low: Any, high: Any) -> Any:
    """An index at or below every lane, given the two outer ones, whatever their rounding."""
    return np.int32(min(max(min(first, last) - np.float32(0.5), low), high))


@compiled
def _project(
    start: int,
    stop: int,
    lines: Array,
    end: int,
    blocks: Array,
    starts: Array,
    steps: Array,
    chosen: Array,
    shuffle: Any,
    sums: Array,
) -> None:
    (count, stride), real = lines.shape, lines.dtype.type
    windows = np.empty(_STRIP, np.int32)
    for top in range(0, count, _STRIP):
        height = min(_STRIP, count - top)
        for k in range(start, stop):
            first, last, first_step, last_step = (
                starts[k, 0],
                starts[k, -1],
                steps[k, 0],
                steps[k, -1],
            )
            for line in range(_STRIP):
                number = real(top + line)
                windows[line] = _window(
                    first + number * first_step, last + number * last_step, real(0), real(end)
                )
            if windows[0] == end and windows[height - 1] == end:
                continue
            origin, step, total = (
                load(starts, k * LANES),
                load(steps, k * LANES),
                lanes.zeros(lines),
            )
            for line in range(height):
                position = at_most(origin + step * (top + line), end) - windows[line]
                pixel, fraction = whole_and_fraction(positive_part(position))
                offset = (top + line) * stride + windows[line]
                left = lookup(lines, offset, pixel, shuffle)
                right = lookup(lines, offset, following(pixel), shuffle)
                total = total + (left + fraction * (right - left))
            lanes.add_to(sums, blocks[k] * LANES, total * load(chosen, k * LANES))


@compiled
def _backproject(
    start: int,
    stop: int,
    profiles: Array,
    end: int,
    forms: Array,
    slopes: Array,
    lane_numbers: Array,
    shuffle: Any,
    reach: int,
    interpolating: bool,
    image: Array,
) -> None:
    (count, stride), columns, real = profiles.shape, image.shape[1], profiles.dtype.type
    pitch = -(-columns // LANES) * LANES
    sums, windows = np.empty(_BAND * pitch, profiles.dtype), np.empty(_STRIP, np.int32)
    low, high = real(reach - 1), real(end + reach - 1)

    for top in range(start, stop, _BAND):
        height = min(_BAND, stop - top)
        for at in range(0, sums.size, LANES):
            store(sums, at, lanes.zeros(sums))
        for first in range(0, count, _STRIP):
            views = min(_STRIP, count - first)
            across, across_i, across_j = forms[0, first:], forms[1, first:], forms[2, first:]
            depth, depth_i, depth_j = forms[3, first:], forms[4, first:], forms[5, first:]
            for column in range(0, columns, LANES):
                # Lanes past the edge of the image repeat its last pixel.
                j = at_most(load(lane_numbers, 0) + column, columns - 1)
                j_first, j_last = real(column), real(min(column + LANES, columns) - 1)
                for row in range(height):
                    i, total = real(top + row), lanes.zeros(sums)
                    for k in range(views):
                        a, d = across[k] + i * across_i[k], depth[k] + i * depth_i[k]
                        t_first = (a + j_first * across_j[k]) / (d + j_first * depth_j[k])
                        t_last = (a + j_last * across_j[k]) / (d + j_last * depth_j[k])
                        windows[k] = _window(t_first, t_last, low, high)
                    for k in range(views):
                        depths = depth[k] + i * depth_i[k] + j * depth_j[k]
                        t = (across[k] + i * across_i[k] + j * across_j[k]) / depths
                        ray, fraction = whole_and_fraction(
                            positive_part(at_most(t, high) - windows[k])
                        )
                        offset = (first + k) * stride + windows[k] - (reach - 1)
                        if interpolating:
                            left = lookup(profiles, offset, ray, shuffle)
                            right = lookup(profiles, offset, following(ray), shuffle)
                            total = total + (left + fraction * (right - left)) / (depths * depths)
                            continue
                        distance = depths * (fraction + (reach - 1))
                        for _ in range(2 * reach):
                            drop = absolute(distance) * lookup(slopes, offset, ray, shuffle)
                            total = total + positive_part(1 - drop) * lookup(
                                profiles, offset, ray, shuffle
                            )
                            ray, distance = following(ray), distance - depths
                    lanes.add_to(sums, row * pitch + column, total)
        unpad(sums, pitch, image[top : top + height])
