"""A circle about an axis that leans towards the source."""

import math

from sr3gpu.tomo.geometry import FanBeam, PlanarGeometry, VectorGeometry
from sr3gpu.tomo.geometry.vectors import circular_vectors
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.orbits.circle import Circle


class Laminography(Circle):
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
