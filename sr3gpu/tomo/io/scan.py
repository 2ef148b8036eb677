"""A scan on disk, whatever its format."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from sr3gpu.tomo.preprocessing import line_integrals


class ScanError(ValueError):
    """A file is not a scan that can be read."""


class Frames(Protocol):
    """A (frame, row, column) stack that is read in parts."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    def read(self, frames: slice, rows: slice) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Scan:
    """A stack of projections, read on demand.

    Attributes:
        angles: The angle of each view, in radians.
    """

    path: Path
    angles: np.ndarray
    _projections: Frames
    _flats: Frames
    _darks: Frames | None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(angle, row, detector)."""
        return self._projections.shape

    def read(
        self, rows: slice = slice(None), views: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals and their weights, both float32 and (angle, row, detector).

        A dead pixel has value and weight 0, and every other a weight of 1.
        """
        counts = self._projections.read(views, rows).astype(np.float32)
        values = line_integrals(counts, _mean(self._flats, rows), _mean(self._darks, rows))
        valid = np.isfinite(values)
        return np.where(valid, values, np.float32(0)), valid.astype(np.float32)


def _mean(frames: Frames | None, rows: slice) -> np.ndarray:
    if frames is None:
        return np.zeros((), np.float32)
    return frames.read(slice(None), rows).mean(axis=0, dtype=np.float64).astype(np.float32)
