"""Where the axis is in each view, and which way the scan turns."""

from typing import NamedTuple

import numpy as np

from sr3gpu.tomo.alignment.center import CenterError, find_center
from sr3gpu.tomo.alignment.shifts import find_shifts
from sr3gpu.tomo.alignment.trial import Trial
from sr3gpu.tomo.geometry import FanBeam, PlanarGeometry

DIRECTIONS = ("auto", "as-given", "reversed")
_TRIAL_COLUMNS, _TRIAL_VIEWS = 160, 240
_CLEARLY_BETTER = 0.5  # of the misfit beyond the noise
_BY_CHANCE = 0.05  # of the noise, which one trial may fit more of than another


class Sought(NamedTuple):
    center: bool
    shifts: bool
    is_reversed: bool | None  # if that is known


class Aligned(NamedTuple):
    geometry: PlanarGeometry
    center_source: str
    is_reversed: bool
    doubt: str | None = None  # why the centre is only assumed


def aligned(
    stack: np.ndarray, weights: np.ndarray, geometry: PlanarGeometry, sought: Sought
) -> Aligned:
    """`stack` is (view, row, detector), corrected, and the trials use the first of its rows."""
    keep_center, signs = not sought.center, [bool(sought.is_reversed)]
    # A parallel beam's mirror image fits just as well.
    signs += [True] * (sought.is_reversed is None and isinstance(geometry, FanBeam))
    found, *others = (_centred(stack, weights, geometry, keep_center, sign) for sign in signs)
    row = stack[:, 0], weights[:, 0]
    if others and _fits_clearly_better(*row, others[0].geometry, found.geometry):
        found = others[0]
    if sought.shifts and (shifted := find_shifts(*row, found.geometry)):
        if keep_center:
            return found._replace(geometry=shifted.changed(center=geometry.center))
        return Aligned(shifted, "found with the shifts", found.is_reversed)
    return found


def _centred(
    stack: np.ndarray,
    weights: np.ndarray,
    geometry: PlanarGeometry,
    keep_center: bool,
    reverse: bool,
) -> Aligned:
    geometry = geometry.changed(angles=-geometry.angles) if reverse else geometry
    if keep_center:
        return Aligned(geometry, "given", reverse)
    seen = np.count_nonzero(weights, axis=2).min(axis=1) > 0
    # Rows with different centres, about a tilted axis, may agree on none.
    for rows in dict.fromkeys([stack.shape[1], 1]):
        try:
            center = find_center(stack[:, :rows] * seen[:, None, None], geometry)
            return Aligned(geometry.changed(center=center), "found from the data", reverse)
        except CenterError as error:
            doubt = str(error)
    return Aligned(geometry.changed(center=(geometry.detectors - 1) / 2), "assumed", reverse, doubt)


def _fits_clearly_better(
    sinogram: np.ndarray, weights: np.ndarray, *geometries: PlanarGeometry
) -> bool:
    """Whether the first of two geometries does."""
    views = np.arange(0, len(sinogram), -(-len(sinogram) // _TRIAL_VIEWS))
    beams = [geometry.of_views(views) for geometry in geometries]
    first, second = (Trial(sinogram[views], weights[views], b, _TRIAL_COLUMNS)(b) for b in beams)
    margin = max(_CLEARLY_BETTER * second.excess, _BY_CHANCE * second.noise)
    return second.misfit - first.misfit > margin
