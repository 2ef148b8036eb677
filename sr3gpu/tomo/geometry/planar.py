"""Beams whose rays stay within a slice, in ASTRA's conventions."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends import Backend, slabs, to_host
from sr3gpu.backends.rays import FanRays, ParallelRays, Rays
from sr3gpu.tomo.geometry.angles import checked_angles, is_full_turn
from sr3gpu.tomo.geometry.base import Geometry, Grid

_CLEAR_OF_THE_SOURCE = 0.95  # of its distance, nearer than which a pixel would fill the detector
_WIDEST = 1.3  # source distances across a square image, with some room to spare


class PlanarGeometry(Geometry):
    """Each slice has a sinogram of its own, which on an aligned detector is one row.

    A misaligned detector's frames are interpolated at the `row_offsets` to make those sinograms,
    and they then have the `rectified` geometry.

    Attributes:
        slope: The tilt of the axis: columns by which it moves from one slice to the next.
        pivot: The slice in which the axis falls on `center`.
        is_rolled: Whether the tilt is a turn of the detector, so that slices cross its rows.
        vertical_shifts: Of each view along the axis, in rows.
    """

    slope = pivot = 0.0
    is_rolled = False
    vertical_shifts: np.ndarray | None = None

    def __init__(
        self,
        angles: Array,
        detectors: int,
        center: float | None = None,
        spacing: float = 1.0,
        *,
        shifts: Array | None = None,
    ) -> None:
        self.angles = checked_angles(angles)
        self.detectors = _checks.integer(detectors, "detectors", 1)
        middle = (self.detectors - 1) / 2
        self.center = middle if center is None else _checks.number(center, "center")
        self.spacing = _checks.positive(spacing, "spacing")
        self.shifts = None if shifts is None else _for_each_view(shifts, len(self.angles))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {len(self.angles)} views × {self.detectors} detectors, "
            f"center {self.center:g}, spacing {self.spacing:g}>"
        )

    @property
    def pitch(self) -> float:
        return self.spacing

    @property
    def source_distance(self) -> float:
        """From the axis."""
        return math.inf

    @property
    def centers(self) -> np.ndarray:
        """The column on which the axis falls in each view."""
        return self.center + (np.zeros(len(self.angles)) if self.shifts is None else self.shifts)

    def fan_angles(self, columns: np.ndarray) -> np.ndarray:
        """The ray to a column in view θ is the parallel ray of angle θ minus this."""
        return np.zeros(len(columns))

    def distances(self, columns: np.ndarray) -> np.ndarray:
        """The signed distance of each column's ray from the axis."""
        return (columns - self.center) * self.spacing

    def z_spacing(self, row_spacing: float | None, pixel_size: float) -> float:
        given = self.spacing if row_spacing is None else row_spacing
        return _checks.positive(given, "row_spacing") / self.spacing * self.pitch / pixel_size

    def setup(self) -> dict[str, Any]:
        known = {k: getattr(self, k, None) for k in ("source_origin", "source_detector", "spacing")}
        shifts = None if self.shifts is None else np.c_[self.shifts, 0 * self.shifts]
        return known | {"center": self.center, "shifts": shifts}

    def data_shape(self, shape: Shape) -> Shape:
        return len(self.angles), *shape[:-2], self.detectors

    def at_slice(self, index: float) -> Self:
        """With that slice as slice 0."""
        return self.changed(center=self.center + self.slope * (index - self.pivot), pivot=0.0)

    def rows_for(self, slices: range, grid: Grid | None = None) -> range:
        ends = [self.row_offsets(index) for index in (slices[0], slices[-1])]
        reach = max(0 if offsets is None else math.ceil(np.abs(offsets).max()) for offsets in ends)
        if not reach:
            return slices
        return range(slices[0] - reach, slices[-1] + reach + 1)

    def row_offsets(self, index: int) -> np.ndarray | None:
        """How far from the row of its own number a slice lies in each (view, column), if at all."""
        if self.vertical_shifts is None and not self.is_rolled:
            return None
        across = np.arange(self.detectors) - self.at_slice(index).centers[:, None]
        shifts = 0 if self.vertical_shifts is None else self.vertical_shifts[:, None]
        return shifts - self.is_rolled * self.slope * across

    def rectified(self) -> Self:
        stretch = math.hypot(1, self.slope) if self.is_rolled else 1
        return self.changed(spacing=stretch * self.spacing, is_rolled=False, vertical_shifts=None)

    def of_views(self, chosen: np.ndarray | slice) -> Self:
        tables = {name: getattr(self, name) for name in ("angles", "shifts", "vertical_shifts")}
        return self.changed(**{k: v[chosen] for k, v in tables.items() if v is not None})

    def halved(self) -> Self:
        """Only the columns are, so the slices stay as they were."""
        return self.changed(
            detectors=self.detectors // 2,
            center=(self.center - 0.5) / 2,
            spacing=2 * self.spacing,
            shifts=None if self.shifts is None else self.shifts / 2,
            slope=self.slope / 2,
        )

    def halved_shape(self, shape: Shape) -> Shape:
        return *shape[:-2], *((n + 1) // 2 for n in shape[-2:])

    def widened(self, margin: int) -> Self:
        return self.changed(detectors=self.detectors + 2 * margin, center=self.center + margin)

    def middle_row(self) -> Self:
        return self

    def clear_of_the_source(self, side: int) -> int:
        """That many pixels of the pitch's size, or fewer if a square's corners would reach it."""
        return max(1, int(min(side, _WIDEST * self.source_distance / self.pitch)))

    def check_grid(self, grid: Grid) -> None:
        radius = grid.pixel_size * math.hypot(*grid.shape[-2:]) / 2
        if radius > _CLEAR_OF_THE_SOURCE * self.source_distance:
            raise ValueError(
                f"the image's corners, {radius:g} from the axis, reach the source at source_origin "
                f"= {self.source_distance:g}: use a smaller image, and one unit for all lengths"
            )

    def field_of_view(self, grid: Grid) -> np.ndarray:
        """The disc through which every line is measured, as far as the views go. That is the whole
        image if the axis misses the detector."""
        reaches = self.distances(np.array([-0.5, self.detectors - 0.5])) * [-1, 1]
        reach = (max if is_full_turn(self.angles) else min)(reaches)
        radius = max(reach / grid.pixel_size, 1) if min(reaches) > 0 else math.inf
        y, x = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in grid.shape[-2:]))
        return x**2 <= radius**2 - y**2

    def projector(self, backend: Backend, grid: Grid) -> Map:
        first, *others = rays = self._rays_by_slice(grid, interpolating=False)
        if others:
            return slabs.project_each(backend, [*map(backend.projector, rays)], self.sinogram_shape)
        return backend.projector(first, *grid.shape[:-2])

    def backprojector(self, backend: Backend, grid: Grid, interpolating: bool = False) -> Map:
        first, *others = rays = self._rays_by_slice(grid, interpolating)
        if others:
            each = list(map(backend.backprojector, rays))
            return slabs.backproject_each(backend, each, grid.shape[1:])
        return backend.backprojector(first, *grid.shape[:-2])

    def _rays_by_slice(self, grid: Grid, interpolating: bool) -> list[Rays]:
        """Slices share their rays, unless the axis is tilted."""
        count = math.prod(grid.shape[:-2]) if self.slope else 1
        plane = grid.shape[-2:], grid.pixel_size
        return [self.at_slice(index).rays(*plane, interpolating) for index in range(count)]

    def _coordinate(
        self, shape: Shape, pixel_size: float, of_x: np.ndarray, of_y: np.ndarray
    ) -> np.ndarray:
        """of_x·x + of_y·y in each view, as the coefficients of (1, row, column)."""
        corner = (of_y * (shape[0] - 1) - of_x * (shape[1] - 1)) / 2
        return pixel_size * np.column_stack([corner, -of_y, of_x])

    @abstractmethod
    def rays(self, shape: Shape, pixel_size: float, interpolating: bool = False) -> Rays:
        """Those of slice 0, as back ends take them."""


class ParallelBeam(PlanarGeometry):
    """Parallel rays, which meet the detector at t = x cos θ + y sin θ.

    Image row 0 is on top, x runs right and y up, and the rotation axis is the image's middle.

    Args:
        angles: The θ of each view, in radians.
        detectors: The number of detector columns.
        center: The 0-based column on which the axis falls; by default the middle one.
        spacing: The detector's pitch. Reconstructed values are attenuation per unit of it.
        shifts: For each view, how many columns past `center` the axis falls.
    """

    has_fourier_projector = True

    def rays(self, shape: Shape, pixel_size: float, interpolating: bool = False) -> ParallelRays:
        cos, sin, scale = np.cos(self.angles), np.sin(self.angles), pixel_size / self.spacing
        corner, row_step, column_step = self._coordinate(shape, scale, cos, sin).T.copy()
        steepness = np.maximum(np.abs(cos), np.abs(sin))
        half_width, length = steepness * scale, pixel_size / steepness
        if interpolating:  # unlike Joseph's triangles, these sum to a constant, and leave no moiré
            half_width = np.full_like(length, max(1, round(scale)))
            length = 1 / half_width
        origin, size = self.centers + corner, (shape[0], shape[1])
        tables = origin, row_step, column_step, half_width, length
        return ParallelRays(size, self.detectors, *tables, self.use_fourier_projector)


class FanBeam(PlanarGeometry):
    """Rays from a point to a flat detector. At θ = 0 the source is below the image.

    Args:
        source_origin: The distance from the source to the axis, in the unit of `spacing`.
        source_detector: The distance from the source to the detector.

    The other arguments are those of `ParallelBeam`.
    """

    def __init__(
        self,
        angles: Array,
        detectors: int,
        source_origin: float,
        source_detector: float,
        center: float | None = None,
        spacing: float = 1.0,
        *,
        shifts: Array | None = None,
    ) -> None:
        super().__init__(angles, detectors, center, spacing, shifts=shifts)
        self.source_origin = _checks.positive(source_origin, "source_origin")
        self.source_detector = _checks.positive(source_detector, "source_detector")
        if self.source_detector < self.source_origin:
            raise ValueError(
                f"source_detector ({self.source_detector:g}) is less than source_origin "
                f"({self.source_origin:g}): measure both from the source"
            )

    @property
    def source_distance(self) -> float:
        return self.source_origin

    @property
    def pitch(self) -> float:
        return self.spacing * self.source_origin / self.source_detector

    def fan_angles(self, columns: np.ndarray) -> np.ndarray:
        return np.arctan((columns - self.center) * self.spacing / self.source_detector)

    def distances(self, columns: np.ndarray) -> np.ndarray:
        return self.source_origin * np.sin(self.fan_angles(columns))

    def rays(self, shape: Shape, pixel_size: float, interpolating: bool = False) -> FanRays:
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        depth = self._coordinate(shape, pixel_size / self.source_origin, -sin, cos) + np.eye(3)[0]
        across = self._coordinate(shape, pixel_size / self.pitch, cos, sin)
        across += self.centers[:, None] * depth
        size = shape[0], shape[1]
        return FanRays(size, self.detectors, across, depth, pixel_size, interpolating)


def _for_each_view(given: Array, views: int) -> np.ndarray:
    shifts = np.array(to_host(_checks.real_array(given, "shifts")), np.float64)
    if shifts.shape != (views,):
        raise ValueError(f"shifts has shape {shifts.shape}, but there are {views} views")
    _checks.finite(shifts, "shifts")
    return shifts
