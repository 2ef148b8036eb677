"""Scan geometry, in ASTRA's conventions."""

import math
import warnings
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import on_input_device, to_host
from sr3gpu.backends.records import ParallelRays


class ParallelBeam:
    """Parallel rays, which meet the detector at t = x cos θ + y sin θ.

    Image row 0 is on top, x runs right and y up, and the rotation axis is the image's middle.

    Args:
        angles: The θ of each view, in radians.
        detectors: The number of detector columns.
        center: The 0-based column on which the axis falls; by default the middle one.
        spacing: The detector's pitch. Reconstructed values are attenuation per unit of it.
    """

    def __init__(
        self, angles: Array, detectors: int, center: float | None = None, spacing: float = 1.0
    ) -> None:
        self.angles = _radians(angles)
        self.detectors = _checks.integer(detectors, "detectors", 1)
        self.center = (
            (self.detectors - 1) / 2 if center is None else _checks.number(center, "center")
        )
        self.spacing = _checks.positive(spacing, "spacing")

    def __repr__(self) -> str:
        return (
            f"<ParallelBeam of {len(self.angles)} views × {self.detectors} detectors, "
            f"center {self.center:g}, spacing {self.spacing:g}>"
        )

    @property
    def _sinogram_shape(self) -> tuple[int, int]:
        return len(self.angles), self.detectors

    def _rays(self, shape: tuple[int, int], pixel_size: float) -> ParallelRays:
        cos, sin, columns_per_pixel = (
            np.cos(self.angles),
            np.sin(self.angles),
            pixel_size / self.spacing,
        )
        row_step, column_step = -sin * columns_per_pixel, cos * columns_per_pixel
        origin = self.center - (row_step * (shape[0] - 1) + column_step * (shape[1] - 1)) / 2
        steepness = np.maximum(np.abs(cos), np.abs(sin))
        half_width, length = steepness * columns_per_pixel, pixel_size / steepness
        return ParallelRays(
            shape, self.detectors, origin, row_step, column_step, half_width, length
        )


def image_grid(
    geometry: Any, shape: Any, pixel_size: float | None
) -> tuple[tuple[int, int], float]:
    """The checked shape and pixel size of an image, with their defaults filled in."""
    if not isinstance(geometry, ParallelBeam):
        raise TypeError(f"geometry must be a ParallelBeam, not {type(geometry).__name__}")
    lengths = _checks.shape(geometry.detectors if shape is None else shape, "shape")
    if len(lengths) > 2:
        raise ValueError(f"shape must be (rows, columns), not {lengths}")
    pitch = geometry.spacing
    pixel_size = pitch if pixel_size is None else _checks.positive(pixel_size, "pixel_size")
    if not 1e-3 <= pixel_size / pitch <= 1e3:
        raise ValueError(
            f"pixel_size {pixel_size:g} is over 1000 times off the detector's pitch of {pitch:g}: "
            "give both in the same unit"
        )
    return (lengths[0], lengths[-1]), pixel_size


def checked_sinogram(sinogram: Array, geometry: ParallelBeam) -> Array:
    sinogram = _checks.real_array(sinogram, "sinogram")
    given, wanted = tuple(sinogram.shape), geometry._sinogram_shape
    if given != wanted:
        hint = ": transpose it" if given == wanted[::-1] else ""
        raise ValueError(
            f"sinogram has shape {given}, but the geometry has (angles, detectors) = {wanted}{hint}"
        )
    return sinogram


@on_input_device
def _radians(given: Array) -> np.ndarray:
    angles = _checks.real_array(given, "angles")
    if angles.ndim != 1 or angles.shape[0] == 0:
        raise ValueError(f"angles must list one or more views, but has shape {tuple(angles.shape)}")
    _checks.finite(angles, "angles")
    angles = np.array(to_host(angles), np.float64)
    angles.flags.writeable = False
    if (span := np.ptp(angles)) > 4 * math.pi + 0.01:
        warnings.warn(
            f"angles span {span:.4g} radians, or {span / math.tau:.0f} turns: "
            "if they are degrees, convert them with numpy.deg2rad",
            stacklevel=4,
        )
    return angles
