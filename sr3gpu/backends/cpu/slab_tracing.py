"""Joseph's projector and its transpose, for either beam, with a slice in each lane.

The image is taken a tile at a time, and a tile in strips of lines. Where `LANES` rays cross a
strip is tabulated with a ray in each lane, and then each ray gathers from those places, or scatters
to them. Places are measured from the strip, so float32 is as good on a large image as a small one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, at_most, entry, inlined, load, positive_part, store
from sr3gpu.backends.cpu.padding import aligned_array
from sr3gpu.backends.cpu.slab_packing import OFFSET, STRIP, Region, ray_pitch
from sr3gpu.backends.cpu.threads import compiled
from sr3gpu.backends.rays import FanRays, Rays

_TOGETHER = 8  # bundles that take turns along a strip, so that they find it in the nearest cache
_BATCH = 192  # bundles in a subtotal. One running sum over 1500 views would lose a digit


class Tracer:
    """Adds a tile's projection to packed rays, or their back-projection to a tile."""

    deepest = 2 * LANES  # slices in a pixel
    margin = 0  # rays

    def __init__(self, rays: Rays, dtype: np.dtype) -> None:
        self._bundles = _bundles(rays)
        lengths = rays.lines().length if isinstance(rays, FanRays) else rays.length[:, None]
        self._lengths = np.zeros((len(lengths), ray_pitch(rays.detectors, self.margin)), dtype)
        self._lengths[:, : rays.detectors] = lengths

    def __len__(self) -> int:
        """The number of bundles, no two of which have a ray in common."""
        return len(self._bundles.spans)

    def project(self, start: int, stop: int, rays: Array, tile: Array, region: Region) -> None:
        """For a range of bundles."""
        self._trace(start, stop, rays, tile, region, None)

    def backproject(self, rays: Array, tile: Array, region: Region) -> None:
        """Into a tile of zeros."""
        self._trace(0, min(_BATCH, len(self)), rays, tile, region, True)
        subtotal = aligned_array(tile.shape, tile.dtype)
        for start in range(_BATCH, len(self), _BATCH):
            subtotal.fill(0)
            self._trace(start, min(start + _BATCH, len(self)), rays, subtotal, region, True)
            tile += subtotal

    def _trace(
        self, start: int, stop: int, rays: Array, tile: Array, region: Region, transposed: Any
    ) -> None:
        geometry, wide = (self._bundles, self._lengths), tile.shape[2] > LANES or None
        _trace(start, stop, *geometry, rays, tile, region, transposed, wide)


class Bundles(NamedTuple):
    """Runs of one view's rays that cross the same kind of line. Those that cross rows come first.

    The forms are those of `FanRays`, but of (1, line, place along the line).
    """

    spans: Array  # the view, its first ray, and one past its last
    forms: Array  # across, depth, and the most that depth · |t − k| is for a pixel that k touches
    by_rows: int  # how many


def _bundles(rays: Rays) -> Bundles:
    across, depth, k = rays.across, rays.depth, np.arange(rays.detectors)
    per_row, per_column = (np.abs(across[:, [n]] - k * depth[:, [n]]) for n in (1, 2))
    by_rows = per_column >= per_row
    begins = np.ones(by_rows.shape, bool)
    begins[:, 1:] = by_rows[:, 1:] != by_rows[:, :-1]
    starts = np.flatnonzero(begins)
    views, first = np.divmod(starts, rays.detectors)
    spans = np.column_stack([views, first, first + np.diff(starts, append=by_rows.size)])
    widest = np.maximum.reduceat(np.maximum(per_row, per_column).ravel(), starts)
    forms, by_columns = np.column_stack([across[views], depth[views], widest]), ~by_rows[begins]
    forms[by_columns] = forms[by_columns][:, [0, 2, 1, 3, 5, 4, 6]]
    # Bundles of like direction are put together, in whatever order the views were taken.
    middle = spans[:, 1:].mean(axis=1, keepdims=True)
    order = np.lexsort([np.arctan2(*(forms[:, 1:3] - middle * forms[:, 4:6]).T), by_columns])
    return Bundles(spans[order], forms[order], int(np.sum(~by_columns)))


@compiled
def _trace(
    start: int,
    stop: int,
    bundles: Bundles,
    lengths: Array,
    rays: Array,
    tile: Array,
    region: Region,
    transposed: Any,
    wide: Any,
) -> None:
    """Add the tile's projection to a range of bundles or, if `transposed`, the reverse.

    A pixel is two vectors if `wide`, and otherwise one. Each flag is True or None, and so leaves no
    branch in the loops.
    """
    # For each bundle that takes a turn: its first ray in `rays` and how many follow, and its forms.
    spans, forms = np.empty((_TOGETHER, 2), np.intp), np.empty((_TOGETHER, 6), tile.dtype)
    # For each line and ray of a turn: the pixel before the crossing, and how far past it that is.
    offsets, fractions = lanes.aligned(STRIP * LANES, OFFSET), lanes.aligned(STRIP * LANES, tile)
    numbers = lanes.counting(STRIP, tile)
    depth, height = _layout(wide)
    down = region.top, region.rows, tile.shape[1] * depth
    across = region.left, region.columns, depth
    for low, high, (first_line, lines, line_stride), (first_place, places, stride) in (
        (start, min(stop, bundles.by_rows), down, across),
        (max(start, bundles.by_rows), stop, across, down),
    ):
        for group in range(low, high, _TOGETHER):
            members = min(_TOGETHER, high - group)
            for line in range(0, lines, height):
                strip = first_line + line, min(height, lines - line), first_place, places
                longest = 0
                for m in range(members):
                    ray, count = _enter(bundles.spans, bundles.forms, group + m, strip, forms, m)
                    spans[m, 0] = bundles.spans[group + m, 0] * rays.shape[1] + ray
                    spans[m, 1], longest = count, max(longest, count)
                grid = (line + 1) * line_stride, line_stride, stride, places + 1
                for k in range(0, longest, LANES):
                    for m in range(members):
                        if k >= spans[m, 1]:
                            continue
                        _tabulate(forms, m, k, height, grid, numbers, offsets, fractions)
                        turn = spans[m, 0] + k, min(LANES, spans[m, 1] - k), stride
                        if transposed is None:
                            _gather(turn, offsets, fractions, lengths, rays, tile, wide)
                        else:
                            _scatter(turn, offsets, fractions, lengths, rays, tile, wide)


@inlined
def _layout(wide: Any) -> tuple[int, int]:
    """The entries in a pixel, and the lines in a strip, whose part in use must stay in cache."""
    return (LANES, STRIP) if wide is None else (2 * LANES, STRIP // 2)


@inlined
def _enter(spans: Array, forms: Array, b: int, strip: Any, local: Array, m: int) -> tuple[int, int]:
    """The first of bundle b's rays that may touch a strip, and how many may. Row m of `local` gets
    the forms, measured from that ray and from the margin before the strip's first line."""
    line, lines, place, places = strip
    across_i, across_j, depth_i, depth_j = forms[b, 1], forms[b, 2], forms[b, 4], forms[b, 5]
    across = forms[b, 0] + line * across_i + place * across_j
    depth = forms[b, 3] + line * depth_i + place * depth_j
    low, high = np.inf, -np.inf
    for corner in range(4):  # where a ratio of linear forms has its extremes
        i, j = corner // 2 * (lines - 1), corner % 2 * (places - 1)
        middle = across + i * across_i + j * across_j
        nearness = 1 / (depth + i * depth_i + j * depth_j)
        low = min(low, (middle - forms[b, 6]) * nearness)
        high = max(high, (middle + forms[b, 6]) * nearness)
    first, last = max(math.ceil(low), spans[b, 1]), min(math.ceil(high), spans[b, 2])
    local[m, 0] = across - across_j - first * (depth - depth_j)
    local[m, 1], local[m, 2] = across_i - first * depth_i, across_j - first * depth_j
    local[m, 3], local[m, 4], local[m, 5] = depth - depth_j, depth_i, depth_j
    return first, last - first


@inlined
def _tabulate(
    forms: Array,
    m: int,
    k: int,
    height: int,
    grid: Any,
    numbers: Array,
    offsets: Array,
    fractions: Array,
) -> None:
    """Where `LANES` rays from the k-th on cross the strip: there across − ray · depth vanishes."""
    corner, line_stride, stride, far_margin = grid
    ray = load(numbers, 0) + k
    scale = 1 / (ray * forms[m, 5] - forms[m, 2])
    start = (forms[m, 0] - ray * forms[m, 3]) * scale
    drift = (forms[m, 1] - ray * forms[m, 4]) * scale
    for line in range(height):
        place = at_most(positive_part(start + drift * entry(numbers, line)), far_margin)
        pixel, fraction = lanes.whole_and_fraction(place)
        store(offsets, line * LANES, lanes.strided(pixel, stride, corner + line * line_stride))
        store(fractions, line * LANES, fraction)


@inlined
def _gather(
    turn: Any, offsets: Array, fractions: Array, lengths: Array, rays: Array, tile: Array, wide: Any
) -> None:
    (first, count, stride), (depth, height) = turn, _layout(wide)
    for ray in range(count):
        at, length = (first + ray) * depth, entry(lengths, first + ray)
        lanes.prefetch(rays, at + LANES * depth)  # for this bundle's next turn
        low = high = lanes.zeros(tile)
        for line in range(height):
            pixel = np.intp(entry(offsets, line * LANES + ray))
            fraction = entry(fractions, line * LANES + ray)
            low = low + _interpolate(tile, pixel, stride, fraction)
            if wide is not None:
                high = high + _interpolate(tile, pixel + LANES, stride, fraction)
        store(rays, at, load(rays, at) + low * length)
        if wide is not None:
            store(rays, at + LANES, load(rays, at + LANES) + high * length)


@inlined
def _scatter(
    turn: Any, offsets: Array, fractions: Array, lengths: Array, rays: Array, tile: Array, wide: Any
) -> None:
    (first, count, stride), (depth, height) = turn, _layout(wide)
    for ray in range(count):
        at, length = (first + ray) * depth, entry(lengths, first + ray)
        lanes.prefetch(rays, at + LANES * depth)
        low, high = load(rays, at) * length, load(rays, at + depth - LANES) * length
        for line in range(height):
            pixel = np.intp(entry(offsets, line * LANES + ray))
            fraction = entry(fractions, line * LANES + ray)
            _deposit(tile, pixel, stride, fraction, low)
            if wide is not None:
                _deposit(tile, pixel + LANES, stride, fraction, high)


@inlined
def _interpolate(tile: Array, at: int, stride: int, fraction: float) -> Any:
    before = load(tile, at)
    return before + (load(tile, at + stride) - before) * fraction


@inlined
def _deposit(tile: Array, at: int, stride: int, fraction: float, value: Any) -> None:
    """The transpose of `_interpolate`."""
    before, after = load(tile, at), load(tile, at + stride)
    store(tile, at, before + (value - value * fraction))
    store(tile, at + stride, after + value * fraction)
