"""How far an object reaches along the axis, and so how many slices must be solved for.

A cone's outer rays cross slices beyond those that the axis shows. Whatever they meet there would
otherwise be blamed on the end slices, and disturb all whose rays pass through those.
"""

import numpy as np

from sr3gpu.backends import to_host
from sr3gpu.tomo.geometry import Domain, Grid, VectorGeometry
from sr3gpu.tomo.projection import ProjectionData

_VIEWS = 16  # that are looked at for each end
_SMOOTHING = 1 / 32  # of the detector; averaging keeps noise from passing for the object
_OCCUPIED = 0.05  # of the thickest part of the object
_NEAR = 1.5  # rows, within which the detector's edge counts as showing an end of the volume
# An object that ends with the volume fills half of the ray that leaves the axis there.
_UNDIMINISHED, _FEWEST_ROWS = 0.75, 2


def views_to_probe(geometry: VectorGeometry) -> np.ndarray:
    """Some that are spread over a circle, or the lowest and the highest of a helix."""
    heights, found = geometry.heights(), []
    for end in (heights.min(), heights.max()):
        views = np.flatnonzero(np.abs(heights - end) < _NEAR * geometry.row_pitch)
        found.append(views[:: -(-len(views) // _VIEWS)])
    return np.union1d(*found)


def occupied_slices(
    frames: np.ndarray, geometry: VectorGeometry, grid: Grid, may_end_there: bool = False
) -> range:
    """The grid's slices, and all that rays see beyond an end at which the object goes on.

    Args:
        frames: Those of the geometry's views, with the air at 0.
        may_end_there: The grid was made to hold the object, so that it may just fill it.
    """
    from scipy.ndimage import uniform_filter1d

    count, seen = grid.shape[0], geometry.slices_for(range(geometry.rows), grid)
    smooth = uniform_filter1d(frames, max(1, int(_SMOOTHING * frames.shape[2])), axis=2)
    peaks, masses, rows = smooth.max(axis=2), frames.mean(axis=2), np.arange(geometry.rows)

    def goes_on(face: int, outwards: int) -> bool:
        at, inside = (geometry.rows_at(face - outwards * k, grid)[:, None] for k in (0, 1))
        past = (rows - at) * np.sign(at - inside)
        if not (views := (past > -_NEAR).any(axis=1)).any():
            return False
        if np.mean(np.max(peaks * (past > -_NEAR), axis=1)[views]) <= _OCCUPIED * peaks.max():
            return False
        if not may_end_there:
            return True
        # Rays that are this many rows from the end at the axis stay on their side of it.
        clear = len(geometry.rows_for(range(face, face), grid)) + _NEAR
        if np.mean(np.max(peaks * (past > clear), axis=1)[views]) > _OCCUPIED * peaks.max():
            return True
        nearest = (np.abs(past + k).argmin(axis=1)[:, None] for k in (0, clear))
        last, before = (np.take_along_axis(masses, row, 1)[views].sum() for row in nearest)
        return clear > _FEWEST_ROWS + _NEAR and bool(last > _UNDIMINISHED * before)

    first = min(seen.start, 0) if goes_on(0, -1) else 0
    return range(first, max(seen.stop, count) if goes_on(count, 1) else count)


def domain_for(data: ProjectionData, may_end_there: bool) -> Domain:
    """That of a sinogram or a stack in memory, with the slices that its rays meet the object in."""
    geometry, grid = data.projector.geometry, data.projector.grid
    if not isinstance(geometry, VectorGeometry):
        return Domain.around(grid)
    frames = to_host(data.views(views := views_to_probe(geometry)).sinogram)
    occupied = occupied_slices(frames, geometry.of_views(views), grid, may_end_there)
    return Domain.around(grid, slices=geometry.reach(range(grid.shape[0]), occupied, grid)[1])
