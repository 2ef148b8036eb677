"""Projectors for slices that share their rays."""

import numpy as np

from sr3gpu._types import Map
from sr3gpu.backends.rays import Rays


def projector(rays: Rays, slices: int, dtype: np.dtype) -> Map | None:
    """None if one slice after another is quicker."""
    return None


def backprojector(rays: Rays, slices: int, dtype: np.dtype) -> Map | None:
    return None
