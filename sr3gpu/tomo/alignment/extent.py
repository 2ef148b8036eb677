"""How far the object reaches, and so how large an image must be."""

import math

import numpy as np

from sr3gpu.tomo.geometry import PlanarGeometry, is_full_turn
from sr3gpu.tomo.statistics import occupied_columns

_OFFSETS = 0.15  # of the thickest column, that an end of the detector must see
_OVERHANG = 1.5  # how far, in detector half-widths, a truncated object is allowed to reach
_NEAR_THE_MIDDLE = 0.2  # of a half-width: an axis for which either end can cut the object off
_HARMLESS = 2  # pixels of overhang
_CLEAR_OF_THE_SOURCE = 0.65  # of its distance, which keeps the image's corners away from it
_HALF_ACQUISITION = 0.5  # the near end's distance from the axis, over the far end's


def is_truncated(stack: np.ndarray, geometry: PlanarGeometry) -> bool:
    """By enough to offset the image's values."""
    return _overhangs(occupied_columns(stack, _OFFSETS), geometry)


def _overhangs(occupied: np.ndarray, geometry: PlanarGeometry) -> bool:
    is_central = abs(2 * geometry.center / geometry.detectors - 1) < _NEAR_THE_MIDDLE
    farthest = np.argmax(_distances(geometry))
    return bool(occupied[farthest] or (occupied[[0, -1]].any() and is_central))


def object_radius(stack: np.ndarray, geometry: PlanarGeometry, truncated: bool = False) -> float:
    """A guess, if the detector cuts the object off or is said to."""
    if not ((occupied := occupied_columns(stack)).any() or truncated):
        return 0.0
    distances = _distances(geometry)
    truncated |= _overhangs(occupied, geometry)
    radius = _OVERHANG * distances.max() if truncated else distances[occupied].max()
    return _possible(radius, geometry)


def side_for(radius: float, size: int, pixel_size: float) -> int:
    """That of an image which holds the radius, and has one of `size` pixels in its middle."""
    missing = radius / pixel_size - size / 2
    return size + 2 * math.ceil(missing) if missing > _HARMLESS else size


def field_radius(stack: np.ndarray, geometry: PlanarGeometry) -> float:
    """What a full turn about an axis off the detector's middle was meant to take in, or 0."""
    if not is_full_turn(geometry.angles):
        return 0.0
    near, far = np.sort(_distances(geometry)[[0, -1]])
    if near < _HALF_ACQUISITION * far:
        return _possible(far, geometry)
    # An axis that is only a little off was put there by chance, and gains little.
    reach = min(object_radius(stack, geometry), far)
    return _possible(reach, geometry) if far - near > _NEAR_THE_MIDDLE * far else 0.0


def _distances(geometry: PlanarGeometry) -> np.ndarray:
    return np.abs(geometry.distances(np.arange(geometry.detectors)))


def _possible(radius: float, geometry: PlanarGeometry) -> float:
    return float(min(radius, _CLEAR_OF_THE_SOURCE * geometry.source_distance))
