"""The axis from whole frames: in a parallel beam, each is the opposite one's reflection in it.

The rows' own centres miss part of a tilt, since a round thing looks the same however it is turned.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, median_filter

from sr3gpu.tomo.geometry import is_full_turn

FEWEST_ROWS = 8
_PAIRS = 4  # of a full turn
_FARTHEST = math.radians(5)  # from a frame that is wanted to the nearest that there is
_MOST_SIDE = 384  # of a frame, to which it is binned
_BLURS, _STEPS = (4, 1.5), 6  # in pixels, from rough to fine, and the Gauss–Newton steps at each
_MARGIN = 0.1  # of the rows and of the overlap, where a reflection would leave the frame
_BLOCKS = 4  # along each side, whose disagreement gives the standard error


class Axis(NamedTuple):
    center: float  # in the middle row
    slope: float  # in columns for each row
    error: float  # of the slope
    mismatch: float


class OppositeFrames:
    """`frame` gives a view's line integrals, (row, column). They `may_shift` along the axis if
    they were aligned along it, as that takes a part of any tilt for a shift."""

    def __init__(
        self, angles: np.ndarray, frame: Callable[[int], np.ndarray], may_shift: bool
    ) -> None:
        self._may_shift = may_shift

        def frame_at(angle: float) -> np.ndarray | None:
            apart = (angles - angle + math.pi) % math.tau - math.pi
            first, second = np.argsort(np.abs(apart))[:2]
            if abs(apart[first]) > _FARTHEST:
                return None
            share = apart[first] / ((apart[first] - apart[second]) or math.inf)
            near, far = (self._binned(frame(int(view))) for view in (first, second))
            return near + np.clip(share, -1, 1) * (far - near)

        seam = (angles.min() + angles.max() - math.pi) / 2
        count = _PAIRS if is_full_turn(angles) and not may_shift else 1
        wanted = seam + np.arange(count) * math.pi / _PAIRS
        pairs = [[frame_at(angle + turn) for turn in (0, math.pi)] for angle in wanted]
        self._pairs = np.array([pair for pair in pairs if all(side is not None for side in pair)])

    def __bool__(self) -> bool:
        return bool(self._pairs.size)

    def _binned(self, frame: np.ndarray) -> np.ndarray:
        rows, columns = frame.shape
        self._bin = k = max(1, min(-(-max(rows, columns) // _MOST_SIDE), rows // FEWEST_ROWS))
        self._middle = (rows / 2) / k - 0.5
        squares = median_filter(frame, 3)[: rows // k * k, : columns // k * k]  # against zingers
        return squares.reshape(rows // k, k, -1, k).mean(axis=(1, 3), dtype=float)

    def axis(self, center: float, slope: float, is_turned: bool, fixed: bool = False) -> Axis:
        """The best near a guess, for a detector that is turned or for rows that are only shifted.
        A `fixed` slope is kept."""
        values = np.array([(center + 0.5) / self._bin - 0.5, slope, 0, 0])
        height, width = self._pairs.shape[2:]
        half_width = (1 - _MARGIN) * min(values[0], width - 1 - values[0])
        rows = np.arange(math.ceil(_MARGIN * height), math.floor((1 - _MARGIN) * height))
        columns = np.flatnonzero(np.abs(np.arange(width) - values[0]) <= half_width)
        if len(columns) < _BLOCKS:
            return Axis(center, slope, math.inf, math.inf)
        free = [0, *[1] * (not fixed), 2, *[3] * self._may_shift]
        nudges = np.diag([0.1, 0.1 / width, 1, 0.1])
        for blur in _BLURS:
            sigmas = 0, 0, min(blur, height / 16), blur
            pairs = gaussian_filter(self._pairs, sigmas, mode="nearest")
            for _ in range(_STEPS):
                left = self._left(pairs, rows, columns, values, is_turned)
                nudged = (values + nudges[k] for k in free)
                changes = [left - self._left(pairs, rows, columns, v, is_turned) for v in nudged]
                terms = np.reshape(changes, (len(free), -1)).T
                values = values + np.linalg.lstsq(terms, left.ravel())[0] @ nudges[free]

        # Whatever else makes the frames differ moves each block's estimate its own way.
        across = np.arange(len(columns)) * _BLOCKS // len(columns)
        blocks = (rows[:, None] - rows[0]) * _BLOCKS // len(rows) * _BLOCKS + across
        by_pixel = (np.linalg.pinv(terms)[1].reshape(left.shape) * left).sum(axis=0)
        influences = np.bincount(blocks.ravel(), by_pixel.ravel())
        error = float(np.linalg.norm(influences) * nudges[1, 1])
        center = (values[0] + 0.5) * self._bin - 0.5
        return Axis(center, float(values[1]), error, float(np.mean(left**2)))

    def _left(
        self,
        pairs: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        is_turned: bool,
    ) -> np.ndarray:
        """What each frame differs by from the other's reflection, beyond an offset."""
        center, slope, offset, shift = values
        across = columns - center - slope * (rows[:, None] - self._middle)
        if is_turned:
            across = across / (1 + slope**2)
        places = [rows[:, None] + shift + 2 * is_turned * slope * across, columns - 2 * across]
        reflections = [map_coordinates(pair[1], places, order=1, mode="nearest") for pair in pairs]
        return pairs[:, 0, rows[:, None], columns] - reflections - offset
