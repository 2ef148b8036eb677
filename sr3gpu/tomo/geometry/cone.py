"""The cone beam of a laboratory scanner, on a circle."""

from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import to_host
from sr3gpu.tomo.geometry.planar import FanBeam
from sr3gpu.tomo.geometry.vectors import VectorGeometry, circular_vectors


class ConeBeam(VectorGeometry):
    """Rays from a point that circles the axis at z = 0 to a flat detector, whose rows rise with z.

    The row that is level with the source is the `FanBeam` with the same arguments.

    Args:
        detector: Its (rows, columns).
        center_row: The 0-based row that is level with the source; by default the middle one.
        row_spacing: The pitch of the rows; by default that of the columns.
        shifts: For each view, how many columns past `center` the axis falls. With the shape
            (view, 2), also how many rows past `center_row` the source's level does.
    """

    def __init__(
        self,
        angles: Array,
        detector: Shape,
        source_origin: float,
        source_detector: float,
        center: float | None = None,
        spacing: float = 1.0,
        *,
        center_row: float | None = None,
        row_spacing: float | None = None,
        shifts: Array | None = None,
    ) -> None:
        if len(detector := _checks.shape(detector, "detector")) != 2:
            raise ValueError(f"detector must be (rows, columns), not {detector}")
        (rows, columns), across, along = detector, None, np.zeros(1)
        if shifts is not None:
            across = shifts = np.array(to_host(_checks.real_array(shifts, "shifts")), np.float64)
            _checks.finite(shifts, "shifts")
            if shifts.shape[1:] == (2,):
                across, along = shifts.T
        distances = source_origin, source_detector
        fan = FanBeam(angles, columns, *distances, center, spacing, shifts=across)
        self.center, self.spacing, self.shifts = fan.center, fan.spacing, shifts
        self.source_origin, self.source_detector = fan.source_origin, fan.source_detector
        self.center_row, self.row_spacing = (rows - 1) / 2, fan.spacing
        if center_row is not None:
            self.center_row = _checks.number(center_row, "center_row")
        if row_spacing is not None:
            self.row_spacing = _checks.positive(row_spacing, "row_spacing")
        vectors = circular_vectors(fan, rows, self.center_row + along, self.row_spacing)
        super().__init__(vectors, detector)
        self.angles = fan.angles

    def setup(self) -> dict[str, Any]:
        shifts = self.shifts
        shifts = np.c_[shifts, 0 * shifts] if shifts is not None and shifts.ndim == 1 else shifts
        same = "center", "spacing", "source_origin", "source_detector"
        rows = {"optical_row": self.center_row, "aspect": self.row_spacing / self.spacing}
        return {name: getattr(self, name) for name in same} | rows | {"shifts": shifts}
