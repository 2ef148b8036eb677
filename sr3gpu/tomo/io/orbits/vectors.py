"""Any orbit, by the vectors of each view."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from sr3gpu.tomo.geometry import PlanarGeometry, VectorGeometry
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.orbits.circle import Circle


class Vectors(Circle):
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
