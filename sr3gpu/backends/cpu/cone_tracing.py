"""The loops for `UprightRays`, on the copies of `cone_packing`.

Each lane takes a slice or a row, so the path in the plane is worked out once for a whole column.
The input holds running sums along z. The overlap of a row with the slices, or of a slice with the
rows, is then one linear interpolation at each edge and a difference, at any ratio of their sizes.
"""

from typing import Any, NamedTuple

from sr3gpu._types import Array
from sr3gpu.backends.cone_rays import NEAREST
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.cone_packing import LEAD, MARGIN
from sr3gpu.backends.cpu.lanes import LANES, WINDOW, inlined, load, lookup, store
from sr3gpu.backends.cpu.threads import compiled

RUNS = 4  # of lines that share a map along z, in a strip. A strip's voxels stay in cache
_BUNDLE = 32  # neighbouring rays that cross a strip in one view after another
_TILE = 8  # columns of voxels on a side, that FDK takes through its views


class Sweep(NamedTuple):
    """Some views of a block of slices, with `heights` for the rows that are packed."""

    paths: Array  # (view, column, entry): by_rows, start, step, depth, depth_step
    heights: Array
    image_shape: tuple[int, int]
    slices: int
    rows: int
    shared: int


@compiled
def project(sweep: Sweep, volume: Array, rays: Array, shuffle: Any) -> None:
    """Add to `rays`, which are not yet multiplied by their lengths."""
    counting, real = load(lanes.counting(LANES, volume), 0), volume.dtype.type
    sums = lanes.aligned(LEAD + volume.shape[2] + WINDOW, volume)
    sums[:] = 0
    for axis in range(2):
        lines, strip = sweep.image_shape[axis], RUNS * sweep.shared
        for top in range(0, lines, strip):
            for bundle in range(0, sweep.paths.shape[1], _BUNDLE):
                for view in range(len(sweep.paths)):
                    for ray in range(bundle, min(bundle + _BUNDLE, sweep.paths.shape[1])):
                        if sweep.paths[view, ray, 0] == axis:
                            continue
                        out = (view * rays.shape[1] + MARGIN + ray) * rays.shape[2] + LEAD
                        for line in range(top, min(top + strip, lines), sweep.shared):
                            if _misses(sweep, view, ray, axis, line):
                                continue
                            low, pitch = _edges(sweep, view, ray, line)
                            taps, beside = _taps(sweep, view, ray, axis, line, volume, 1 / pitch)
                            (a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1) = taps
                            first, end = _span(low - 1, low + pitch * sweep.rows + 1, sweep.slices)
                            for z in range(first, end, LANES):
                                near = a0 * load(volume, a + z) + a1 * load(volume, a + beside + z)
                                far = c0 * load(volume, c + z) + c1 * load(volume, c + beside + z)
                                near = near + b0 * load(volume, b + z)
                                far = far + d0 * load(volume, d + z)
                                near = near + b1 * load(volume, b + beside + z)
                                far = far + d1 * load(volume, d + beside + z)
                                store(sums, LEAD + z, near + far)

                            first, end = _span(
                                -low / pitch, (sweep.slices - low) / pitch, sweep.rows
                            )
                            edge, step = real(low + pitch * (first + 1)), real(pitch)
                            last, places = real(sweep.slices), counting
                            below = _sample(
                                sums, LEAD - 1, edge + step * (places - real(LANES)), last, shuffle
                            )
                            for row in range(out + first, out + end, LANES):
                                above = _sample(sums, LEAD - 1, edge + step * places, last, shuffle)
                                lanes.add_to(rays, row, above - lanes.preceding(below, above))
                                below, places = above, places + real(LANES)


@compiled
def backproject(
    start: int, stop: int, axis: int, sweep: Sweep, rays: Array, volume: Array, shuffle: Any
) -> None:
    """Add to those strips of `volume` the rays that cross the lines of that axis."""
    counting, real = load(lanes.counting(LANES, volume), 0), volume.dtype.type
    lines, strip = sweep.image_shape[axis], RUNS * sweep.shared
    for top in range(start * strip, stop * strip, strip):
        for bundle in range(0, sweep.paths.shape[1], _BUNDLE):
            for view in range(len(sweep.paths)):
                for ray in range(bundle, min(bundle + _BUNDLE, sweep.paths.shape[1])):
                    if sweep.paths[view, ray, 0] == axis:
                        continue
                    sums = (view * rays.shape[1] + MARGIN + ray) * rays.shape[2] + LEAD - 1
                    for line in range(top, min(top + strip, lines), sweep.shared):
                        if _misses(sweep, view, ray, axis, line):
                            continue
                        low, pitch = _edges(sweep, view, ray, line)
                        taps, beside = _taps(sweep, view, ray, axis, line, volume, 1.0)
                        first, end = _span(low, low + pitch * sweep.rows, sweep.slices)
                        edge, step = real((first + 1 - low) / pitch), real(1 / pitch)
                        last, places = real(sweep.rows), counting
                        below = _sample(
                            rays, sums, edge + step * (places - real(LANES)), last, shuffle
                        )
                        (a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1) = taps
                        for z in range(first, end, LANES):
                            above = _sample(rays, sums, edge + step * places, last, shuffle)
                            values = above - lanes.preceding(below, above)
                            below, places = above, places + real(LANES)
                            _spread(volume, a + z, beside, a0, a1, values)
                            _spread(volume, b + z, beside, b0, b1, values)
                            _spread(volume, c + z, beside, c0, c1, values)
                            _spread(volume, d + z, beside, d0, d1, values)


@compiled
def interpolate(
    start: int, stop: int, forms: Array, sweep: Sweep, rays: Array, volume: Array, shuffle: Any
) -> None:
    """FDK's back-projection to those image rows. `forms` holds each view's across and depth."""
    counting, real = load(lanes.counting(LANES, volume), 0), volume.dtype.type
    profile, beside = lanes.aligned(rays.shape[2] + WINDOW, volume), rays.shape[2]
    profile[:] = 0
    columns, detectors, last = sweep.image_shape[1], sweep.paths.shape[1], real(sweep.rows - 1)
    for top in range(start, stop, _TILE):
        for left in range(0, columns, _TILE):
            for view in range(len(forms)):
                f, (source, bottom, pitch) = forms[view], sweep.heights[view]
                for i in range(top, min(top + _TILE, stop)):
                    for j in range(left, min(left + _TILE, columns)):
                        gain = 1 / (f[3] + i * f[4] + j * f[5])
                        place = (f[0] + i * f[1] + j * f[2]) * gain + MARGIN
                        if not 0 < place < detectors + MARGIN:
                            continue
                        ray = int(place)
                        at = (view * rays.shape[1] + ray) * beside + LEAD
                        w0, w1 = real((ray + 1 - place) * gain**2), real((place - ray) * gain**2)
                        low, step = ((0.5 - source) * gain - bottom) / pitch - 0.5, gain / pitch
                        high = max(low + step * sweep.slices, 0) + 2
                        first, end = _span(min(low, sweep.rows) - 1, high, sweep.rows)
                        for row in range(first, end, LANES):
                            mixed = w0 * load(rays, at + row) + w1 * load(rays, at + beside + row)
                            store(profile, row, mixed)
                        out = ((MARGIN + i) * volume.shape[1] + MARGIN + j) * volume.shape[2] + LEAD
                        places = counting
                        for z in range(out, out + sweep.slices, LANES):
                            rows = real(low) + real(step) * places
                            lanes.add_to(volume, z, _sample(profile, 0, rows, last, shuffle))
                            places = places + real(LANES)


@inlined
def _misses(sweep: Sweep, view: int, ray: int, axis: int, line: int) -> bool:
    step = sweep.paths[view, ray, 2]
    first = sweep.paths[view, ray, 1] + line * step
    last = first + (sweep.shared - 1) * step
    return max(first, last) <= -1 or min(first, last) >= sweep.image_shape[1 - axis]


@inlined
def _edges(sweep: Sweep, view: int, ray: int, line: int) -> tuple[float, float]:
    """The height of the first row's lower edge on the run from that line, and the rows' pitch."""
    middle, heights = line + (sweep.shared - 1) / 2, sweep.heights
    depth = max(sweep.paths[view, ray, 3] + middle * sweep.paths[view, ray, 4], NEAREST)
    return heights[view, 0] + depth * heights[view, 1], depth * heights[view, 2]


@inlined
def _taps(
    sweep: Sweep, view: int, ray: int, axis: int, line: int, volume: Array, gain: float
) -> Any:
    """For each line of a run, where its first column of voxels starts and the weights of the two.
    And how far on the second is."""
    column, row = volume.shape[2], volume.shape[1] * volume.shape[2]
    along, beside = (column, row) if axis else (row, column)
    corner = LEAD + (MARGIN * column if axis else row)
    end, width = min(line + sweep.shared, sweep.image_shape[axis]), sweep.image_shape[1 - axis]
    start, step = sweep.paths[view, ray, 1] + MARGIN, sweep.paths[view, ray, 2]

    def tap(number: int) -> Any:
        place = min(max(start + number * step, 0), width + MARGIN)
        cell, weight = int(place), gain if number < end else 0.0
        at, share = corner + min(number, end - 1) * along + cell * beside, (place - cell) * weight
        return at, volume.dtype.type(weight - share), volume.dtype.type(share)

    return (tap(line), tap(line + 1), tap(line + 2), tap(line + 3)), beside


@inlined
def _span(low: float, high: float, count: int) -> tuple[int, int]:
    """The cells of so many that lie between two places, from a whole vector on."""
    first = int(min(max(low, 0), count)) & -LANES
    return first, int(min(max(high + 1, 0), count))


@inlined
def _sample(array: Array, offset: int, places: Any, last: float, shuffle: Any) -> Any:
    """The entries from an offset to the `last`, interpolated at ascending places."""
    whole, fraction = lanes.whole_and_fraction(lanes.at_most(lanes.positive_part(places), last))
    first = lanes.first_lane(whole)
    indices = lanes.strided(whole, 1, -first)
    left = lookup(array, offset + first, indices, shuffle)
    return left + fraction * (lookup(array, offset + first + 1, indices, shuffle) - left)


@inlined
def _spread(volume: Array, at: int, beside: int, own: float, other: float, values: Any) -> None:
    store(volume, at, load(volume, at) + own * values)
    store(volume, at + beside, load(volume, at + beside) + other * values)
