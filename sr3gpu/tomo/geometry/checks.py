"""A user's grid and data, checked against the geometry."""

import math
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.tomo.geometry.base import Geometry, Grid

LARGEST_SIDE = 16_384  # pixels, at which a single slice is 1 GiB
_MOST_RATIO = 1000  # of a pixel to the pitch, either way, before their units must differ


def image_grid(geometry: Any, shape: Any, pixel_size: float | None) -> Grid:
    """The checked shape and pixel size of an image or a slab, with their defaults filled in."""
    if not isinstance(geometry, Geometry):
        raise TypeError(
            "geometry must be a ParallelBeam or a FanBeam, a ConeBeam or a VectorGeometry, "
            f"not {type(geometry).__name__}"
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
    pitch = geometry.pitch
    pixel_size = pitch if pixel_size is None else _checks.positive(pixel_size, "pixel_size")
    if not 1 / _MOST_RATIO <= pixel_size / pitch <= _MOST_RATIO:
        raise ValueError(
            f"pixel_size {pixel_size:g} is over 1000 times off the detector's pitch of {pitch:g}: "
            "give both in the same unit"
        )
    return Grid(geometry.full_shape(lengths, pixel_size), pixel_size)


def checked_sinogram(sinogram: Array, geometry: Geometry) -> Array:
    if geometry.crosses_slices:
        raise TypeError(
            f"this takes the sinogram of one row, and a {type(geometry).__name__} has many: give "
            "the row that is level with the source, and `geometry.middle_row()`"
        )
    sinogram = _checks.real_array(sinogram, "sinogram")
    given, wanted = tuple(sinogram.shape), geometry.sinogram_shape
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
    if given != (wanted := geometry.data_shape(shape)):
        is_swapped = given[1:] == geometry.sinogram_shape
        raise ValueError(
            f"the stack has shape {given}, but (angles, rows, detectors) should be {wanted}"
            + ": swap its first two axes" * is_swapped
        )
    return data, shape
