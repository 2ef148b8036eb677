"""What is decided once, from a few rows, so that slices are comparable."""

import math
from dataclasses import dataclass, field

import numpy as np

from sr3gpu.tomo.corrections import Corrections
from sr3gpu.tomo.geometry import Geometry
from sr3gpu.tomo.planning.settings import Settings
from sr3gpu.tomo.total_variation import Prior


@dataclass
class Plan:
    """It is stored as JSON. A field that an older file lacks defaults to what was done then."""

    center: float  # in row `pivot`
    center_source: str
    size: int  # the side of the image that is saved
    grid: int  # and of the one that is solved for, around it
    outliers: bool = False
    air: list[list[float]] | None = None  # for each view in use, the level at the two ends
    turns_enough: bool = True  # for what stays in one column to be a stripe, not the object
    is_reversed: bool = False
    pivot: float = 0.0
    slope: float = 0.0  # of the axis, in columns for each row
    follows_tilt: bool = False  # slices are at right angles to the axis, and so cross rows
    shifts: list[float] | None = None  # for every view, across the axis
    rises: list[float] | None = None  # and along it
    data_size: float = 0.0  # of a row with the object in it, for the check of the fit
    nonnegative: bool = False
    lam: float | None = None
    kappa: float | None = None
    curve: dict[str, list[float]] = field(default_factory=dict)
    slice_lam: float | None = None  # the curve's choice, where `lam` may have moved on from it
    row_spacing: float | None = None  # in pixels, if the variation runs across slices
    slab_height: int = 1  # rows that are solved together
    halo: int = 0  # of those at each end, that are dropped
    edge: float | None = None  # the ε of sharp edges
    support: dict[str, float] = field(default_factory=dict)  # of held-out views, for those two

    @property
    def bounds(self) -> tuple[float, None] | None:
        return (0, None) if self.nonnegative else None

    @property
    def prior(self) -> Prior:
        assert self.lam is not None
        return Prior(self.lam, self.row_spacing, self.edge is not None, self.edge)

    @property
    def tilt(self) -> float:
        """In degrees."""
        return math.degrees(math.atan(self.slope))

    def center_at(self, row: float) -> float:
        return self.center + self.slope * (row - self.pivot)

    def geometry(self, given: Geometry, row: float) -> Geometry:
        """Of that row, from the scan's own for all views."""
        stretch = math.hypot(1, self.slope) if self.follows_tilt else 1
        return given._changed(
            angles=-given.angles if self.is_reversed else given.angles,
            center=self.center_at(row),
            _slope=self.slope,
            spacing=stretch * given.spacing,
            shifts=None if self.shifts is None else np.array(self.shifts),
        )

    def corrections(self, settings: Settings) -> Corrections:
        air = None if self.air is None else np.array(self.air)
        rings = settings.rings if settings.rings == "all" or self.turns_enough else "off"
        return Corrections(self.outliers, air, rings, settings.count_weights)

    def row_offsets(self, row: int, views: slice, detectors: int) -> np.ndarray | None:
        """How far from its row a slice lies in each (view, column), if at all."""
        if self.rises is None and not self.follows_tilt:
            return None
        rises, shifts = (
            np.array(v or [0.0])[views if v else slice(1), None] for v in (self.rises, self.shifts)
        )
        across = np.arange(detectors) - self.center_at(row) - shifts
        return rises - self.follows_tilt * self.slope * across
