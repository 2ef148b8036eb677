"""The level of the air beside the object, which a beam that flickers or fades moves away from 0."""

import math

import numpy as np
from array_api_compat import array_namespace

from sr3gpu._types import Array
from sr3gpu.tomo.statistics import contrast, noise_by_level

_END = 1 / 40  # of the columns
# As shares of the contrast:
_MATTERS = 0.02  # a level that shows in the picture
_FLAT = 0.3  # what air's slope may add up to over half of the detector
_STEADY = 0.15  # how much air may differ between views, and from the faintest values
_FLICKER = 0.005  # a change from view to view that shows, as streaks

_MOVES_ALONG = 3  # times as steady, that air must be against a view's mean if not by itself
_SIGNIFICANT = 4  # times the noise of a view's level
_MOST_ABSORBED = 10  # a level beyond this is an offset of the signal, and no transmission


def air_columns(sinogram: np.ndarray) -> list[slice]:
    """The ends of the detector, of the two, that the object leaves free.

    Air is level across the columns and alike in all views, and nothing is much fainter.
    """
    detectors = sinogram.shape[1]
    width, scale, ends = max(2, int(_END * detectors)), contrast(sinogram), []
    if detectors < 2 * width:
        return []
    for side, columns in [(sinogram, slice(width)), (sinogram[:, ::-1], slice(-width, None))]:
        level = np.median(side[:, :width], axis=1)
        if np.percentile(np.abs(level), 95) < _MATTERS * scale:
            ends.append(columns)
            continue
        slope = abs(np.mean(np.median(side[:, width : 2 * width], axis=1) - level))
        is_flat = slope * detectors / (2 * width) < _FLAT * scale
        # A beam that flickers moves the whole of a view with it, and the object's edge does not.
        unsteadiness = min(
            np.ptp(np.percentile(level - base, [5, 95])) * strictness
            for base, strictness in [(0, 1), (side.mean(axis=1), _MOVES_ALONG)]
        )
        floor = np.percentile(sinogram - level[:, None], 1)
        if is_flat and unsteadiness < _STEADY * scale and floor > -_STEADY * scale:
            ends.append(columns)
    return ends


def air_levels(sinogram: np.ndarray, forced: bool) -> tuple[tuple[float, ...], ...] | None:
    """For each view, the level at the detector's two ends, if it is far enough from 0 to matter."""
    ends, width = air_columns(sinogram), max(1, int(_END * sinogram.shape[1]))
    if not (ends := ends or [slice(width), slice(-width, None)] * forced):
        return None
    levels = np.column_stack([np.median(sinogram[:, end], axis=1) for end in (ends[0], ends[-1])])
    scale = contrast(sinogram)
    noise = noise_by_level(sinogram, np.ones(sinogram.shape, bool))(levels.mean()) / width**0.5
    flickers = levels.std(axis=0).min() > max(_FLICKER * scale, _SIGNIFICANT * noise)
    masses = sinogram.mean(axis=1)
    flickers &= np.std(masses - levels.mean(axis=1)) < np.std(masses)  # or it is the ends alone
    matters = np.abs(levels.mean(axis=0)).max() > _MATTERS * scale
    return tuple(map(tuple, levels.tolist())) if forced or flickers or matters else None


def without_air(sinogram: Array, levels: np.ndarray) -> Array:
    xp, fractions = array_namespace(sinogram), np.linspace(0, 1, sinogram.shape[1])
    tables = levels[:, :1], np.diff(levels), fractions
    left, rise, fractions = (xp.asarray(each.astype(np.float32)) for each in tables)
    return sinogram - (left + rise * fractions)


def describe_air(levels: np.ndarray) -> str:
    if abs(level := float(np.median(levels))) > _MOST_ABSORBED:
        return f"reads {level:.6g}, which is subtracted"
    return f"transmits {math.exp(-level):.2f}, which is corrected to 1 in each view"
