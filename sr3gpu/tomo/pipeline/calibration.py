"""Where a scan's axis is, as far as the data shows it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.alignment import Aligned, Sought
from sr3gpu.tomo.corrections import Sampler, SampleRows
from sr3gpu.tomo.geometry import PlanarGeometry

Shifts = tuple[float, ...] | None
_FROM_THE_FILE = "from the scanner's file"


@dataclass(frozen=True)
class Calibration:
    center: float  # in slice `pivot`
    center_source: str = "given"
    pivot: float = 0.0
    shifts: Shifts = None  # for every view, across the axis
    vertical_shifts: Shifts = None  # and along it
    is_reversed: bool = False
    slope: float = 0.0  # of the axis, in columns for each row
    is_rolled: bool = False  # slices are at right angles to the axis, and so cross rows

    @property
    def tilt(self) -> float:
        """In degrees."""
        return math.degrees(math.atan(self.slope))

    def center_at(self, index: float) -> float:
        return self.center + self.slope * (index - self.pivot)

    def applied(self, given: PlanarGeometry) -> PlanarGeometry:
        """To the scan's own geometry."""
        found = {name: getattr(self, name) for name in ("center", "pivot", "slope", "is_rolled")}
        for name in ("shifts", "vertical_shifts"):
            found[name] = (shifts := getattr(self, name)) and np.array(shifts)
        return given.changed(angles=-given.angles if self.is_reversed else given.angles, **found)


def as_shifts(shifts: np.ndarray | None) -> Shifts:
    return tuple(shifts.tolist()) if shifts is not None and shifts.any() else None


def calibrate(
    start: Calibration,
    known: Mapping[str, Any],
    align: Callable[[Sought], tuple[Aligned, float]],
    sampler: Sampler,
    sample: SampleRows,
    rows: range,
) -> Calibration:
    """The centre, direction and shifts, and then the tilt, unless they are known.

    Args:
        start: That by which the sampler reads, which has no tilt yet.
        align: Finds the first three, and says in which row.
    """
    scan, sought = sampler.scan, Sought("center" not in known, "shifts" not in known, None)
    found, row = align(sought._replace(is_reversed=known.get("is_reversed")))
    center, source, slope = found.geometry.center, found.center_source, known.get("slope")
    if found.doubt and scan.center is not None:
        center, source = scan.center, _FROM_THE_FILE
    elif found.doubt:
        advice = "so the middle column is used: give `center` if it is not there"
        _checks.warn(f"{found.doubt}, {advice}")
    shifts = as_shifts(found.geometry.shifts)
    pivot = row if slope and sought.center else start.pivot
    upright = replace(start, pivot=pivot, shifts=shifts, is_reversed=found.is_reversed)
    upright = replace(upright, center=center, center_source=source) if sought.center else upright
    if slope is None and found.doubt:
        slope = math.tan(math.radians(scan.roll or 0))
    if slope == 0:
        return upright

    from sr3gpu.tomo.alignment.tilt import with_tilt  # which imports SciPy

    heights = sampler.geometry.vertical_shifts
    beam = upright.applied(scan.geometry()).changed(vertical_shifts=heights)
    beam = with_tilt(replace(sampler, geometry=beam), beam, slope, rows, sample.bad_views)
    center = beam.at_slice(start.pivot).center if sought.center else start.center
    is_rolled = known.get("is_rolled", bool(beam.is_rolled))
    return replace(upright, center=center, pivot=start.pivot, slope=beam.slope, is_rolled=is_rolled)
