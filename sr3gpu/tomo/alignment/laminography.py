"""The centre and the direction of a scan whose axis leans, so that no row is a sinogram."""

import math

import numpy as np

from sr3gpu._types import Array
from sr3gpu.tomo.alignment import Aligned, Sought
from sr3gpu.tomo.alignment.center import CenterError, find_center
from sr3gpu.tomo.alignment.trial import rough_misfit
from sr3gpu.tomo.geometry import ParallelBeam, PlanarGeometry, is_full_turn
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.projection import ProjectionData, Projector, binned
from sr3gpu.tomo.statistics import filled

_AVERAGED_VIEWS, _BANDS = 360, 32  # that give the mean frame, and the rows that it is binned to
_TRIAL_COLUMNS, _TRIAL_VIEWS = 48, 60
_CLEARLY_BETTER = 0.7  # of the other direction's misfit


def aligned_laminography(scan: Scan, geometry: PlanarGeometry, sought: Sought) -> Aligned:
    found = Aligned(geometry, "given", bool(sought.is_reversed))
    if sought.center:
        try:
            geometry = geometry.changed(center=_center(scan, geometry))
            found = found._replace(geometry=geometry, center_source="found from the data")
        except CenterError as error:
            found = found._replace(center_source="assumed", doubt=str(error))
    if sought.is_reversed is None:
        as_given, turned = _misfits(scan, [geometry, geometry.changed(angles=-geometry.angles)])
        found = found._replace(is_reversed=turned < _CLEARLY_BETTER * as_given)
    return found


def _frame(scan: Scan, view: int, factors: tuple[int, int]) -> tuple[Array, Array]:
    values, weights = (array[0] for array in scan.read(views=slice(view, view + 1)))
    return binned(values, weights, factors)


def _center(scan: Scan, geometry: PlanarGeometry) -> float:
    """The mean frame of a full turn is that of a solid of revolution, and so is symmetric."""
    views, rows, columns = scan.shape
    if not is_full_turn(geometry.angles):
        raise CenterError("the centre of a leaning axis cannot be found from less than a full turn")
    order = np.argsort(geometry.angles % math.tau)
    chosen = order[np.unique(np.linspace(0, views, _AVERAGED_VIEWS, endpoint=False).astype(int))]
    totals = np.zeros((2, rows // (height := -(-rows // _BANDS)), columns))
    for view in chosen.tolist():
        values, weights = _frame(scan, view, (height, 1))
        totals += values * weights, weights
    mean = filled(totals[0] / np.maximum(totals[1], 1e-9), totals[1] > 0)
    turn = ParallelBeam(np.linspace(0, math.tau, 16, endpoint=False), columns)
    shift = 0 if geometry.shifts is None else geometry.shifts.mean()
    return find_center(np.broadcast_to(mean, (len(turn.angles), *mean.shape)), turn) - shift


def _misfits(scan: Scan, geometries: list[PlanarGeometry]) -> list[float]:
    views, rows, columns = scan.shape
    width = -(-columns // _TRIAL_COLUMNS)
    factors, chosen = (min(width, rows), width), np.arange(0, views, -(-views // _TRIAL_VIEWS))
    frames = [_frame(scan, view, factors) for view in chosen.tolist()]
    data, weights = (np.stack(arrays) for arrays in zip(*frames, strict=True))
    found = []
    for row in geometries:
        beam = scan.orbit.whole(row).of_views(chosen).binned(*factors)
        found.append(rough_misfit(ProjectionData(Projector(beam), data, weights)))
    return found
