"""Stacks of frames that are read in parts."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np


class ScanError(ValueError):
    """A file is not a scan that can be read."""


def damaged(path: object, kind: str, error: Exception) -> ScanError:
    return ScanError(f"{path} is a truncated or damaged {kind} file ({error}): copy it again")


class Frames(ABC):
    """A (frame, row, column) stack. It holds no open file, so it can be sent to a worker."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def rows_per_chunk(self) -> int:
        """How many rows must be decoded in order to read one."""
        return 1

    def own_entries(self, values: np.ndarray) -> np.ndarray:
        """The values of these frames, from a list that may cover a whole file's."""
        return values

    @abstractmethod
    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        """The given rows of the given frames, whose numbers ascend."""


@dataclass(frozen=True)
class Layout:
    """How a stored array of two or three axes stands for a (frame, row, column) stack.

    A 2-D array is a sinogram, or one whole frame if `is_frame`. `transposed` swaps the first axes.
    """

    stored: tuple[int, ...]
    transposed: bool = False
    is_frame: bool = False

    def check(self, dtype: np.dtype, name: object) -> None:
        if len(self.stored) not in (2, 3) or not math.prod(self.stored):
            raise ScanError(
                f"{name} has shape {self.stored}, "
                "but a scan is (angle, detector) or (angle, row, detector)"
            )
        if dtype.kind not in "uif":
            raise ScanError(f"{name} holds values of type {dtype}, but a scan needs real numbers")

    @property
    def shape(self) -> tuple[int, ...]:
        first, second, *rest = self.stored
        if self.transposed:
            first, second = second, first
        if rest:
            return first, second, *rest
        return (1, first, second) if self.is_frame else (first, 1, second)

    def read(self, array: np.ndarray, frames: np.ndarray, rows: slice) -> np.ndarray:
        """Read from anything that is indexed like an array, and touch no more of it than needed."""
        chosen = _as_slice(frames)
        if len(self.stored) == 2:
            whole = array[()].T if self.transposed else array[()]
            return np.array(whole.reshape(self.shape)[chosen, rows])
        part = array[rows, chosen].swapaxes(0, 1) if self.transposed else array[chosen, rows]
        return np.array(part)


def _as_slice(numbers: np.ndarray) -> slice | np.ndarray:
    steps = np.unique(np.diff(numbers))
    if len(steps) > 1:
        return numbers
    return slice(int(numbers[0]), int(numbers[-1]) + 1, int(steps[0]) if len(steps) else 1)


class InMemory(Frames):
    """An array, or anything that is indexed like one and so may be lazy."""

    def __init__(self, array: np.ndarray, layout: Layout, name: object) -> None:
        layout.check(array.dtype, name)
        self._array, self._layout, self.shape, self.dtype = array, layout, layout.shape, array.dtype

    @classmethod
    def calibration(cls, array: np.ndarray, rows: int, name: object) -> "InMemory":
        """Flats or darks. A 2-D array is one frame, unless the scan has a single row."""
        array = np.array(array)[None] if array.ndim == 1 else array
        return cls(array, Layout(array.shape, is_frame=rows > 1), name)

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._layout.read(self._array, frames, rows)


class Selection(Frames):
    """Some frames of another stack."""

    def __init__(self, whole: Frames, numbers: np.ndarray) -> None:
        self._whole, self._numbers = whole, numbers
        self.shape, self.dtype = (len(numbers), *whole.shape[1:]), whole.dtype

    @property
    def rows_per_chunk(self) -> int:
        return self._whole.rows_per_chunk

    def own_entries(self, values: np.ndarray) -> np.ndarray:
        return values[self._numbers] if len(values) == self._whole.shape[0] else values

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._whole.read(self._numbers[frames], rows)
