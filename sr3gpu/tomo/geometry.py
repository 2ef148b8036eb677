"""Scan geometry, in ASTRA's conventions."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import on_input_device, to_host
from sr3gpu.backends.rays import FanRays, ParallelRays, Rays

LARGEST_SIDE = 16_384
MOST_TURNS = 2  # that angles span before they are more likely to be in degrees


class Geometry(ABC):
    """What the two kinds of beam share."""

    _slope = 0.0  # columns by which `center` moves from one row of a stack to the next

    def __init__(
        self, angles: Array, detectors: int, center: float | None, spacing: float, shifts: Array
    ) -> None:
        self.angles = _radians(angles)
        self.detectors = _checks.integer(detectors, "detectors", 1)
        self.center = (
            (self.detectors - 1) / 2 if center is None else _checks.number(center, "center")
        )
        self.spacing = _checks.positive(spacing, "spacing")
        self.shifts = None if shifts is None else _for_each_view(shifts, len(self.angles))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {len(self.angles)} views × {self.detectors} detectors, "
            f"center {self.center:g}, spacing {self.spacing:g}>"
        )

    @property
    def _sinogram_shape(self) -> tuple[int, int]:
        return len(self.angles), self.detectors

    def _data_shape(self, shape: Shape) -> Shape:
        """For an image or a slab of that shape."""
        return len(self.angles), *shape[:-2], self.detectors

    def _row(self, row: int) -> Self:
        return self._changed(center=self.center + row * self._slope)

    @property
    def _pitch(self) -> float:
        """The detector's pitch as seen at the axis."""
        return self.spacing

    def _changed(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    @property
    def _centers(self) -> np.ndarray:
        """The column on which the axis falls in each view."""
        return self.center + (np.zeros(len(self.angles)) if self.shifts is None else self.shifts)

    def _views(self, chosen: np.ndarray | slice) -> Self:
        shifts = None if self.shifts is None else self.shifts[chosen]
        return self._changed(angles=self.angles[chosen], shifts=shifts)

    def _fan_angles(self, columns: np.ndarray) -> np.ndarray:
        """The ray to a column in view θ is the parallel ray of angle θ minus this."""
        return np.zeros(len(columns))

    def _distances(self, columns: np.ndarray) -> np.ndarray:
        """The signed distance of each column's ray from the axis."""
        return (columns - self.center) * self.spacing

    def _coordinate(
        self, shape: Shape, pixel_size: float, of_x: np.ndarray, of_y: np.ndarray
    ) -> np.ndarray:
        """of_x·x + of_y·y in each view, as the coefficients of (1, row, column)."""
        corner = (of_y * (shape[0] - 1) - of_x * (shape[1] - 1)) / 2
        return pixel_size * np.column_stack([corner, -of_y, of_x])

    @abstractmethod
    def _rays(self, shape: Shape, pixel_size: float) -> Rays: ...


class ParallelBeam(Geometry):
    """Parallel rays, which meet the detector at t = x cos θ + y sin θ.

    Image row 0 is on top, x runs right and y up, and the rotation axis is the image's middle.

    Args:
        angles: The θ of each view, in radians.
        detectors: The number of detector columns.
        center: The 0-based column on which the axis falls; by default the middle one.
        spacing: The detector's pitch. Reconstructed values are attenuation per unit of it.
        shifts: For each view, how many columns past `center` the axis falls.
    """

    def __init__(
        self,
        angles: Array,
        detectors: int,
        center: float | None = None,
        spacing: float = 1.0,
        *,
        shifts: Array | None = None,
    ) -> None:
        super().__init__(angles, detectors, center, spacing, shifts)

    def _rays(self, shape: Shape, pixel_size: float) -> ParallelRays:
        cos, sin, columns_per_pixel = (
            np.cos(self.angles),
            np.sin(self.angles),
            pixel_size / self.spacing,
        )
        corner, row_step, column_step = self._coordinate(
            shape, columns_per_pixel, cos, sin
        ).T.copy()
        steepness = np.maximum(np.abs(cos), np.abs(sin))
        half_width, length = steepness * columns_per_pixel, pixel_size / steepness
        origin, size = self._centers + corner, (shape[0], shape[1])
        return ParallelRays(size, self.detectors, origin, row_step, column_step, half_width, length)


class FanBeam(Geometry):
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
        super().__init__(angles, detectors, center, spacing, shifts)
        self.source_origin = _checks.positive(source_origin, "source_origin")
        self.source_detector = _checks.positive(source_detector, "source_detector")
        if self.source_detector < self.source_origin:
            raise ValueError(
                f"source_detector ({self.source_detector:g}) is less than source_origin "
                f"({self.source_origin:g}): measure both from the source"
            )

    @property
    def _pitch(self) -> float:
        return self.spacing * self.source_origin / self.source_detector

    def _fan_angles(self, columns: np.ndarray) -> np.ndarray:
        return np.arctan((columns - self.center) * self.spacing / self.source_detector)

    def _distances(self, columns: np.ndarray) -> np.ndarray:
        return self.source_origin * np.sin(self._fan_angles(columns))

    def _rays(self, shape: Shape, pixel_size: float) -> FanRays:
        if (radius := pixel_size * math.hypot(*shape) / 2) > 0.95 * self.source_origin:
            raise ValueError(
                f"the image's corners, {radius:g} from the axis, reach the source at source_origin "
                f"= {self.source_origin:g}: use a smaller image, and one unit for all lengths"
            )
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        depth = self._coordinate(shape, pixel_size / self.source_origin, -sin, cos) + np.eye(3)[0]
        across = self._coordinate(shape, pixel_size / self._pitch, cos, sin)
        across += self._centers[:, None] * depth
        return FanRays((shape[0], shape[1]), self.detectors, across, depth, pixel_size)


def image_grid(geometry: Any, shape: Any, pixel_size: float | None) -> tuple[Shape, float]:
    """The checked shape and pixel size of an image or a slab, with their defaults filled in."""
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a ParallelBeam or a FanBeam, not {type(geometry).__name__}"
        )
    lengths = _checks.shape(geometry.detectors if shape is None else shape, "shape")
    if len(lengths) > 3:
        raise ValueError(f"shape must be (rows, columns) or (slices, rows, columns), not {lengths}")
    lengths = lengths * 2 if len(lengths) == 1 else lengths
    if max(lengths[-2:]) > LARGEST_SIDE:
        gibibytes = 4 * math.prod(lengths) / 2**30
        raise ValueError(
            f"an image of shape {lengths} needs {gibibytes:,.1f} GiB "
            f"for each copy, and is past the size limit of {LARGEST_SIDE}: use fewer, larger pixels"
        )
    pitch = geometry._pitch
    pixel_size = pitch if pixel_size is None else _checks.positive(pixel_size, "pixel_size")
    if not 1e-3 <= pixel_size / pitch <= 1e3:
        raise ValueError(
            f"pixel_size {pixel_size:g} is over 1000 times off the detector's pitch of {pitch:g}: "
            "give both in the same unit"
        )
    return lengths, pixel_size


def covered_arc(angles: np.ndarray, period: float) -> tuple[float, float]:
    """Where the views begin, modulo the period, and the arc that they span without a gap.

    A gap counts if it is over three times as wide as any other.
    """
    folded = np.sort(angles % period)
    gaps = np.diff(folded, append=folded[0] + period)
    widest = int(np.argmax(gaps))
    if len(gaps) < 3 or gaps[widest] <= 3 * np.partition(gaps, -2)[-2]:
        return float(folded[0]), period
    return float(folded[(widest + 1) % len(gaps)]), float(period - gaps[widest])


def is_full_turn(angles: np.ndarray) -> bool:
    return covered_arc(angles, math.tau)[1] == math.tau


def _for_each_view(given: Array, views: int) -> np.ndarray:
    shifts = np.array(to_host(_checks.real_array(given, "shifts")), np.float64)
    if shifts.shape != (views,):
        raise ValueError(f"shifts has shape {shifts.shape}, but there are {views} views")
    _checks.finite(shifts, "shifts")
    return shifts


def checked_sinogram(sinogram: Array, geometry: Geometry) -> Array:
    sinogram = _checks.real_array(sinogram, "sinogram")
    given, wanted = tuple(sinogram.shape), geometry._sinogram_shape
    if given != wanted:
        hint = ": transpose it" if given == wanted[::-1] else ""
        raise ValueError(
            f"sinogram has shape {given}, but the geometry has (angles, detectors) = {wanted}{hint}"
        )
    return sinogram


def checked_data(data: Array, geometry: Geometry, shape: Shape) -> tuple[Array, Shape]:
    """A sinogram or a stack of them, and the shape of its image or slab."""
    data = _checks.real_array(data, "sinogram")
    if data.ndim != 3 and len(shape) == 2:
        return checked_sinogram(data, geometry), shape
    given = tuple(data.shape)
    shape = shape if len(shape) == 3 else (max(given[1], 1), *shape)
    if given != (wanted := geometry._data_shape(shape)):
        is_swapped = given[1:] == geometry._sinogram_shape
        raise ValueError(
            f"the stack has shape {given}, but (angles, rows, detectors) should be {wanted}"
            + ": swap its first two axes" * is_swapped
        )
    return data, shape


@on_input_device
def _radians(given: Array) -> np.ndarray:
    angles = _checks.real_array(given, "angles")
    if angles.ndim != 1 or angles.shape[0] == 0:
        raise ValueError(f"angles must list one or more views, but has shape {tuple(angles.shape)}")
    _checks.finite(angles, "angles")
    angles = np.array(to_host(angles), np.float64)
    angles.flags.writeable = False
    if (span := np.ptp(angles)) > MOST_TURNS * math.tau + 0.01:
        warnings.warn(
            f"angles span {span:.4g} radians, or {span / math.tau:.0f} turns: "
            "if they are degrees, convert them with numpy.deg2rad",
            stacklevel=5,
        )
    return angles
