"""What the rest of the package may ask of a geometry."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from sr3gpu._types import Map, Shape
from sr3gpu.backends import Backend


class Grid(NamedTuple):
    """An image of (rows, columns), or a volume of (slices, rows, columns), about the axis."""

    shape: Shape
    pixel_size: float


class Resampling(NamedTuple):
    """How the frames of a stack with so many `rows` become those of an aligned detector."""

    detector: Any  # the `PlanarGeometry` whose `row_offsets` say where each slice lies
    rows: int
    center: float | None  # the column to which each row's axis is moved, if it must be


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


class Geometry(ABC):
    """Where the rays are. A slice belongs to the volume and a row to the detector, and only the
    geometry knows which go together.

    Attributes:
        angles: Of each view about the axis, in radians.
        detectors: The number of detector columns.
        crosses_slices: Whether rays do, so that no slice can be solved by itself.
        use_fourier_projector: Whether it may, if it has one. That is nearly Joseph's, and quicker.
        resampling: What `align` has found that the data needs before it has this geometry.
    """

    angles: np.ndarray
    detectors: int
    crosses_slices = has_fourier_projector = use_fourier_projector = False
    resampling: Resampling | None = None

    @property
    @abstractmethod
    def pitch(self) -> float:
        """That of the columns, as seen at the axis."""

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return len(self.angles), self.detectors

    @abstractmethod
    def z_spacing(self, row_spacing: float | None, pixel_size: float) -> float:
        """The distance between slices in pixels, given any that a user states for the rows."""

    @abstractmethod
    def setup(self) -> dict[str, Any]:
        """What a scan's file would say of it, as fields of `Contents`."""

    @abstractmethod
    def data_shape(self, shape: Shape) -> Shape:
        """That of the projections of an image or a volume of this shape."""

    def full_shape(self, shape: Shape, pixel_size: float) -> Shape:
        """That of an image or a volume, with a number of slices if it needs one and has none."""
        return shape

    @abstractmethod
    def rows_for(self, slices: range, grid: Grid) -> range:
        """The detector rows that those slices of the grid need. Some may be off the detector."""

    @abstractmethod
    def of_views(self, chosen: np.ndarray | slice) -> "Geometry": ...

    @abstractmethod
    def halved(self) -> "Geometry":
        """With the detector's pixels binned in pairs."""

    @abstractmethod
    def halved_shape(self, shape: Shape) -> Shape:
        """That of the grid which goes with it."""

    @abstractmethod
    def widened(self, margin: int) -> Self:
        """With that many more columns on each side."""

    @abstractmethod
    def middle_row(self) -> Any:
        """The `PlanarGeometry` of one row."""

    @abstractmethod
    def check_grid(self, grid: Grid) -> None:
        """Raises a ValueError if it cannot be projected."""

    @abstractmethod
    def field_of_view(self, grid: Grid) -> np.ndarray:
        """Where the data determines the image well, as a mask that broadcasts to the grid."""

    @abstractmethod
    def projector(self, backend: Backend, grid: Grid) -> Map: ...

    @abstractmethod
    def backprojector(self, backend: Backend, grid: Grid, interpolating: bool = False) -> Map:
        """The projector's exact adjoint, or the `interpolating` one of filtered back-projection."""

    def changed(self, **attributes: Any) -> Self:
        """A copy with those attributes, unchecked."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed
