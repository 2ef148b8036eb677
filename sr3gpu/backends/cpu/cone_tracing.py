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
from sr3gpu.backends.cpu.lanes import LANES, WINDOW, inlined, load, store
from sr3gpu.backends.cpu.resampling import resample
from sr3gpu.backends.cpu.threads import compiled, subroutine

_BUNDLE = 16  # neighbouring rays that cross a run in one view after another, while it is in cache
_TILE = 16  # columns of voxels on a side, that FDK takes through its views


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
    counting, columns = load(lanes.counting(LANES, volume), 0), sweep.paths.shape[1]
    sums, edges = _scratch(volume), _scratch(rays)
    for axis in range(2):
        for line in range(0, sweep.image_shape[axis], sweep.shared):
            for bundle in range(0, columns, _BUNDLE):
                for view in range(len(sweep.paths)):
                    for ray in range(bundle, min(bundle + _BUNDLE, columns)):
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

                        out = (view * rays.shape[1] + MARGIN + ray) * rays.shape[2] + LEAD
                        first, end = _span(-low / pitch, (sweep.slices - low) / pitch, sweep.rows)
                        column, some = (sums, LEAD - 1, sweep.slices), (first, end + 1)
                        resample(column, low, pitch, some, (edges, 0), False, counting, shuffle)
                        for row in range(first, end, LANES):
                            lanes.add_to(rays, out + row, load(edges, row + 1) - load(edges, row))


@compiled
def backproject(
    start: int, stop: int, axis: int, sweep: Sweep, rays: Array, volume: Array, shuffle: Any
) -> None:
    """Add to those runs of lines of `volume` the rays that cross the lines of that axis."""
    counting, columns = load(lanes.counting(LANES, volume), 0), sweep.paths.shape[1]
    faces = _scratch(volume)
    for line in range(start * sweep.shared, stop * sweep.shared, sweep.shared):
        for bundle in range(0, columns, _BUNDLE):
            for view in range(len(sweep.paths)):
                for ray in range(bundle, min(bundle + _BUNDLE, columns)):
                    if _misses(sweep, view, ray, axis, line):
                        continue
                    sums = (view * rays.shape[1] + MARGIN + ray) * rays.shape[2] + LEAD - 1
                    low, pitch = _edges(sweep, view, ray, line)
                    first, end = _span(low, low + pitch * sweep.rows, sweep.slices)
                    column, some = (rays, sums, sweep.rows), (first, end + 1)
                    resample(
                        column, -low / pitch, 1 / pitch, some, (faces, 0), False, counting, shuffle
                    )
                    taps, beside = _taps(sweep, view, ray, axis, line, volume, 1.0)
                    (a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1) = taps
                    for z in range(first, end, LANES):
                        values = load(faces, z + 1) - load(faces, z)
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
    profile, beside = _scratch(rays), rays.shape[2]
    column, every = (profile, 0, sweep.rows - 1), (0, sweep.slices)
    columns, detectors = sweep.image_shape[1], sweep.paths.shape[1]
    for top in range(start, stop, _TILE):
        for left in range(0, columns, _TILE):
            for view in range(len(forms)):
                f, (source, bottom, pitch) = forms[view], sweep.heights[view]
                rise, lowest, density = (0.5 - source) / pitch, bottom / pitch + 0.5, 1 / pitch
                for i in range(top, min(top + _TILE, stop)):
                    for j in range(left, min(left + _TILE, columns)):
                        gain = 1 / (f[3] + i * f[4] + j * f[5])
                        place = (f[0] + i * f[1] + j * f[2]) * gain + MARGIN
                        if not 0 < place < detectors + MARGIN:
                            continue
                        ray = int(place)
                        at = (view * rays.shape[1] + ray) * beside + LEAD
                        w0, w1 = real((ray + 1 - place) * gain**2), real((place - ray) * gain**2)
                        low, step = rise * gain - lowest, density * gain
                        high = max(low + step * sweep.slices, 0) + 2
                        first, end = _span(min(low, sweep.rows) - 1, high, sweep.rows)
                        for row in range(first, end, LANES):
                            mixed = w0 * load(rays, at + row) + w1 * load(rays, at + beside + row)
                            store(profile, row, mixed)
                        out = ((MARGIN + i) * volume.shape[1] + MARGIN + j) * volume.shape[2] + LEAD
                        resample(column, low, step, every, (volume, out), True, counting, shuffle)


@subroutine
def _scratch(packed: Array) -> Array:
    """Zeros for one of its columns, and for the vectors that reach past the end."""
    column = lanes.aligned(LEAD + packed.shape[2] + WINDOW, packed)
    column[:] = 0
    return column


@inlined
def _misses(sweep: Sweep, view: int, ray: int, axis: int, line: int) -> bool:
    if sweep.paths[view, ray, 0] == axis:
        return True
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
    """The cells of so many that lie between two places, in whole vectors."""
    first = int(min(max(low, 0), count)) & -LANES
    return first, int(min(max(high + 1, 0), count)) + LANES - 1 & -LANES


@inlined
def _spread(volume: Array, at: int, beside: int, own: float, other: float, values: Any) -> None:
    store(volume, at, load(volume, at) + own * values)
    store(volume, at + beside, load(volume, at + beside) + other * values)
