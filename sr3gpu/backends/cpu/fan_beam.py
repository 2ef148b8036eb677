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
from sr3gpu.backends.cpu.threads import compiled, in_parallel, subroutine
from sr3gpu.backends.rays import FanRays

_STRIP = 32  # image lines, or views, that are summed in a register and stay in cache together
_ROWS = 4  # image rows that share the rays read for them
_BAND = 32  # image rows that share a strip of views
_SLACK = 0.25  # rays, so that rounding cannot put a pixel before its window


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
    # The most that t can change from one pixel to the next, which it does at a corner.
    columns_seen = rays.corners(rays.across) / depths
    down, along = (
        np.abs(rays.across[:, [k]] - columns_seen * rays.depth[:, [k]]).max(axis=1) for k in (1, 2)
    )
    span = np.max(((_ROWS - 1) * down + (LANES - 1) * along) / depths.min(axis=1)) + 2
    profiles, slopes = (
        PaddedLines(*rays.sinogram_shape, span + 2 * lines.reach, dtype) for _ in range(2)
    )
    slopes.fill(lines.sharpness.astype(dtype))
    lengths, weighted = lines.length.astype(dtype), np.empty(rays.sinogram_shape, dtype)
    widest = 1 / lines.sharpness.min(axis=1)
    forms = np.column_stack([rays.across + profiles.margin * rays.depth, rays.depth, widest])
    geometry = (
        np.pad(forms, [(0, -len(forms) % LANES), (0, 0)], "edge").T.astype(dtype, order="C"),
        slopes.lines,
        np.arange(LANES, dtype=dtype),
        lanes.shuffles(span),
        rays.interpolating or None,
    )

    def backproject(sinogram: Array, out: Array) -> Array:
        layout = (
            profiles.fill(np.multiply(lengths, sinogram, out=weighted)),
            profiles.margin + rays.detectors,
        )
        cost = _ROWS * out.shape[1] * len(sinogram)
        in_parallel(_backproject, -(-len(out) // _ROWS), *layout, *geometry, out, cost=cost)
        return out

    return backproject


@subroutine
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
            first = starts[k, 0]
            last = starts[k, -1]
            first_step = steps[k, 0]
            last_step = steps[k, -1]
            for line in range(_STRIP):
                number = real(top + line)
                windows[line] = _window(
                    first + number * first_step, last + number * last_step, real(0), real(end)
                )
            if windows[0] == end and windows[height - 1] == end:
                continue
            origin = load(starts, k * LANES)
            step = load(steps, k * LANES)
            total = lanes.zeros(lines)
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
    interpolating: Any,
    image: Array,
) -> None:
    (count, stride), (rows, columns) = profiles.shape, image.shape
    pitch = -(-columns // LANES) * LANES
    sums = lanes.aligned(_BAND * pitch, profiles)
    local = lanes.aligned((5 + 2 * _ROWS) * _STRIP, profiles).reshape(-1, _STRIP)

    for top in range(start * _ROWS, stop * _ROWS, _BAND):
        height = min(_BAND, min(stop * _ROWS, rows) - top)
        for at in range(0, sums.size, LANES):
            store(sums, at, lanes.zeros(sums))
        for first in range(0, count, _STRIP):
            views = min(_STRIP, count - first)
            for column in range(0, columns, LANES):
                # Lanes and rows past the edge of the image repeat its last pixel.
                last_j = min(LANES, columns - column) - 1
                j = at_most(load(lane_numbers, 0), last_j)
                for row in range(0, height, _ROWS):
                    tile = top + row, column, min(_ROWS, height - row) - 1, last_j
                    for k in range(0, views, LANES):
                        _locate(forms, first + k, tile, interpolating, local, k)
                    a = b = c = d = lanes.zeros(sums)
                    for k in range(views):
                        if not 0 <= local[0, k] < end:
                            continue
                        line = j * local[3, k], j * local[4, k], local[2, k], interpolating
                        p = _pixels(local[5, k], local[6, k], *line)
                        q = _pixels(local[7, k], local[8, k], *line)
                        r = _pixels(local[9, k], local[10, k], *line)
                        s = _pixels(local[11, k], local[12, k], *line)
                        window = (first + k) * stride + np.int32(local[0, k])
                        for tap in range(np.int32(local[1, k])):
                            rays = profiles, slopes, window + tap, tap, shuffle, interpolating
                            a, b = _add_ray(a, p, *rays), _add_ray(b, q, *rays)
                            c, d = _add_ray(c, r, *rays), _add_ray(d, s, *rays)
                    for k, total in enumerate((a, b, c, d)):
                        lanes.add_to(sums, (row + k) * pitch + column, total)
        unpad(sums, pitch, image[top : top + height])


@subroutine
def _locate(forms: Array, view: int, tile: Any, interpolating: Any, local: Array, k: int) -> None:
    """Fill columns of `local`, one for each of `LANES` views, with: the first ray that can touch a
    tile; how many touch one pixel; how far before it they start; the two forms' steps along a row;
    and their values at the start of each row, measured from that ray."""
    (top, left, last_i, last_j), pitch = tile, forms.shape[1]
    across_i, across_j = load(forms, pitch + view), load(forms, 2 * pitch + view)
    depth_i, depth_j = load(forms, 4 * pitch + view), load(forms, 5 * pitch + view)
    across = load(forms, view) + top * across_i + left * across_j
    depth = load(forms, 3 * pitch + view) + top * depth_i + left * depth_j
    # t is linear in the pixel but for the depth, so these bound it over the tile.
    t, nearness = across / depth, 1 / (depth + _least(last_i * depth_i, last_j * depth_j))
    fall = _least(last_i * (across_i - t * depth_i), last_j * (across_j - t * depth_j))
    half_width = load(forms, 6 * pitch + view)
    taps = 2 * half_width
    if interpolating is None:
        half_width, taps = half_width * nearness, taps * nearness + 1
    place = t + fall * nearness - half_width + (1 - _SLACK)
    window = place - whole_and_fraction(positive_part(place))[1]
    across, across_i = across - window * depth, across_i - window * depth_i
    head = window, taps, 1 - half_width, across_j - window * depth_j, depth_j
    for row, entry in enumerate(head):
        store(local, row * _STRIP + k, entry)
    for i in range(_ROWS):
        store(local, (5 + 2 * i) * _STRIP + k, across + min(i, last_i) * across_i)
        store(local, (6 + 2 * i) * _STRIP + k, depth + min(i, last_i) * depth_i)


@subroutine
def _least(down: Any, along: Any) -> Any:
    """The least change over a tile of something that changes so much along its two sides."""
    return at_most(down, 0) + at_most(along, 0)


@subroutine
def _pixels(
    across: Any, depth: Any, more_across: Any, more_depth: Any, shift: Any, interpolating: Any
) -> Any:
    """A row of a tile: the first ray that touches each pixel, how far off it is, and the depth."""
    depth = depth + more_depth
    ray, fraction = whole_and_fraction((across + more_across) / depth + shift)
    distance = fraction - shift
    return (ray, distance * depth, depth) if interpolating is None else (ray, distance, depth)


@subroutine
def _add_ray(
    total: Any,
    pixels: Any,
    profiles: Array,
    slopes: Array,
    at: int,
    tap: int,
    shuffle: Any,
    interpolating: Any,
) -> Any:
    ray, distance, depth = pixels
    if interpolating is None:
        drop = absolute(distance - tap * depth) * lookup(slopes, at, ray, shuffle)
        weight = positive_part(1 - drop)
    else:
        weight = positive_part(1 - absolute(distance - tap)) / (depth * depth)
    return total + weight * lookup(profiles, at, ray, shuffle)
