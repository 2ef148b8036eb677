"""How a scan's rows make up the geometry of its whole detector."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from sr3gpu.tomo.geometry import MOST_TURNS, ConeBeam, FanBeam, ParallelBeam, VectorGeometry
from sr3gpu.tomo.geometry.planar import PlanarGeometry
from sr3gpu.tomo.geometry.vectors import circular_vectors
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import ScanError

_MOST_BLUR = 1  # rows, that a cone may be blurred by without a warning


class Circle:
    """A parallel beam, a fan or a cone, about an upright axis. Other orbits amend it.

    Attributes:
        rows_are_sinograms: Whether those near the midplane nearly are.
        is_calibrated: Whether nothing is left to find from the data.
        midplane_row: That on which a cone's central ray falls.
    """

    rows_are_sinograms, is_calibrated = True, False

    @staticmethod
    def recognises(contents: Contents) -> bool:
        return True

    def __init__(self, contents: Contents, name: object) -> None:
        self.contents, self._name, row = contents, name, contents.optical_row
        self.rows, self.columns = self.detector = contents.projections.shape[1:]
        self.midplane_row = (self.rows - 1) / 2 if row is None else row

    def row(self, angles: np.ndarray, center: float | None, views: slice) -> PlanarGeometry:
        found, angles, spacing = self.contents, angles[views], self.contents.spacing or 1.0
        if np.ptp(angles) > MOST_TURNS * math.tau:  # their unit is known, so that is no mistake
            angles = angles % math.tau
        shifts = None if found.shifts is None else found.shifts[views, 0]
        center = found.center if center is None else center
        if found.source_origin is None or found.source_detector is None:
            return ParallelBeam(angles, self.columns, center, spacing, shifts=shifts)
        distances = found.source_origin, found.source_detector
        return FanBeam(angles, self.columns, *distances, center, spacing, shifts=shifts)

    def whole(self, row: PlanarGeometry, views: slice = slice(None)) -> VectorGeometry:
        """Where each row has this geometry, shifts and all, which is that of those views."""
        if not isinstance(row, FanBeam):
            raise ScanError(
                f"a cone needs its distances, and {self._name} gives none: give "
                "`source_origin` and `source_detector`"
            )
        along = 0 * row.angles if row.vertical_shifts is None else row.vertical_shifts
        shifts = np.c_[row.centers - row.center, along]
        return ConeBeam(
            *(row.angles, self.detector, row.source_origin, row.source_detector),
            *(row.center, row.spacing),
            center_row=self.midplane_row,
            row_spacing=self.contents.aspect * row.spacing,
            shifts=shifts if shifts.any() else None,
        )

    @property
    def slices(self) -> int:
        return self.rows

    def middle(self, whole: VectorGeometry) -> float:
        """The height of the middle of those slices."""
        return whole.row_pitch * ((self.rows - 1) / 2 - self.midplane_row)

    def cone_angle(self, rows: range) -> float:
        """That of the farthest of these rows from the midplane, in radians."""
        found, height = self.contents, max(abs(rows[k] - self.midplane_row) for k in (0, -1))
        distance = found.source_detector or math.inf
        return math.atan(found.aspect * height * (found.spacing or 1) / distance)

    def cone_blur_rows(self, rows: range) -> float:
        """The most rows that their rays cross between the axis and the edge of the field."""
        return math.tan(self.cone_angle(rows)) * self.columns / 2 / self.contents.aspect

    def check(self, overruled: Collection[str]) -> None:
        """Raises a ValueError if a user may not set those keywords."""

    def describe(self) -> str:
        angle = math.degrees(self.cone_angle(range(self.rows)))
        return f"is a cone that climbs by up to {angle:.1f}°"

    def warning_for_fans(self, rows: range) -> str | None:
        """If each of those rows is solved as a slice."""
        if (blur := self.cone_blur_rows(rows)) <= _MOST_BLUR:
            return None
        return (
            f"rows {rows.start}:{rows.stop} reach a cone angle of "
            f"{math.degrees(self.cone_angle(rows)):.1f}°, but each is solved as a flat fan, which "
            f"blurs the edge of the field over {2 * blur:.0f} rows: choose `rows` near the middle "
            "of the detector, or drop `cone='off'`"
        )


class Laminography(Circle):
    """A circle about an axis that leans towards the source."""

    rows_are_sinograms = False

    @staticmethod
    def recognises(contents: Contents) -> bool:
        return bool(contents.laminography)

    def whole(self, row: PlanarGeometry, views: slice = slice(None)) -> VectorGeometry:
        along = 0 * row.angles if row.vertical_shifts is None else row.vertical_shifts
        shape, lean = self.detector, math.radians(self.contents.laminography)
        rows = self.rows, self.midplane_row + along, self.contents.aspect * row.spacing
        vectors, is_parallel = circular_vectors(row, *rows, lean), not isinstance(row, FanBeam)
        return VectorGeometry(vectors, shape, is_parallel).changed(angles=row.angles)

    def describe(self) -> str:
        return f"meets an axis that leans by {self.contents.laminography:g}°"

    def warning_for_fans(self, rows: range) -> str:
        return (
            f"the axis leans by {self.contents.laminography:g}°, but each row is solved as a "
            "slice, which is wrong: drop `cone='off'`"
        )


class Vectors(Circle):
    """Any orbit, by the vectors of each view."""

    rows_are_sinograms, is_calibrated = False, True

    @staticmethod
    def recognises(contents: Contents) -> bool:
        return contents.vectors is not None

    def row(self, angles: np.ndarray, center: float | None, views: slice) -> PlanarGeometry:
        if center is not None:
            raise ValueError("`vectors` say where the axis is: drop `center`")
        return self.whole(None, views).middle_row()

    def whole(self, row: PlanarGeometry | None, views: slice = slice(None)) -> VectorGeometry:
        vectors = np.asarray(self.contents.vectors)[views]
        return VectorGeometry(vectors, self.detector, self.contents.parallel)

    @cached_property
    def slices(self) -> int:
        """One for each row, and for each row's height by which the views move along the axis."""
        return (given := self.whole(None)).full_shape((1, 1), given.row_pitch)[0]

    def middle(self, whole: VectorGeometry) -> float:
        return (whole.heights().min() + whole.heights().max()) / 2

    def check(self, overruled: Collection[str]) -> None:
        if names := " and ".join(f"`{name}`" for name in overruled):
            raise ValueError(f"`vectors` give the whole geometry: drop {names}")

    def describe(self) -> str:
        return "is a cone that vectors describe"
