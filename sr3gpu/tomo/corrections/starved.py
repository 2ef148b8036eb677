"""Rays through which few photons get."""

import numpy as np

from sr3gpu.tomo.statistics import contrast, noise_by_level, some_views

_IN_THE_OBJECT = 0.1  # of a thick path, above which a ray has met the object
_STARVED = 2.5  # more than the object's usual line integral: a twelfth of its counts
_MANY = 99.5  # the percentile of the rays that must be starved, and by another factor of 2
_VISIBLE = 0.01  # of the contrast: the noise of such a ray
_AS_COUNTS = 0.3  # of the growth in noise that Poisson's law predicts


def usual_path(sinogram: np.ndarray) -> float:
    """The median line integral through the object."""
    values = some_views(sinogram)
    inside = values[values > _IN_THE_OBJECT * np.percentile(values, 75)]
    return float(np.median(inside)) if inside.size else 0.0


def starved_from(sinogram: np.ndarray, valid: np.ndarray) -> float | None:
    """The line integral beyond which weights should follow the counts, if that would show."""
    usual, thickest = usual_path(sinogram), float(np.percentile(some_views(sinogram), _MANY))
    if not usual + _STARVED + np.log(2) < thickest < np.log(np.finfo(np.float32).max):
        return None
    # The noise is judged where the rays are starved, as they are too few to have a level.
    differences = np.abs(np.diff(sinogram, 3)) / np.sqrt(1 + 9 + 9 + 1)
    starved = differences[sinogram[:, 1:-2] > usual + _STARVED]
    noise, plain = (
        np.median(starved) if starved.size else 0,
        noise_by_level(sinogram, valid)(np.array(usual)),
    )
    matters = noise > max(_VISIBLE * contrast(sinogram), _AS_COUNTS * plain * np.exp(_STARVED / 2))
    return usual + _STARVED if matters else None


def count_weights(sinogram: np.ndarray, level: float) -> np.ndarray:
    """The variance of a line integral is inversely proportional to its counts. Below that level
    it is less than the projector's own error, and so earns no more weight."""
    return np.exp(level - np.maximum(sinogram, level))
