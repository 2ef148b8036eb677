"""Stacks of frames that are reordered, turned or binned as they are read."""

from collections.abc import Callable

import numpy as np

from sr3gpu.tomo.io.frames import Frames

_BATCH_BYTES = 2**26  # of the frames as they are stored, that are held at a time


class _Derived(Frames):
    def __init__(self, whole: Frames) -> None:
        self._whole, self.dtype = whole, whole.dtype

    def own_entries(self, values: np.ndarray) -> np.ndarray:
        return self._whole.own_entries(values)

    def _reduced(
        self, frames: np.ndarray, rows: slice, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        _, height, width = self._whole.shape
        size = len(frames) * len(range(height)[rows]) * width * self._whole.dtype.itemsize
        batches = np.array_split(frames, min(len(frames), -(-size // _BATCH_BYTES)))
        return np.concatenate([reduce(self._whole.read(batch, rows)) for batch in batches])


class Reordered(_Derived):
    def __init__(self, whole: Frames, order: np.ndarray) -> None:
        super().__init__(whole)
        self._order, self.shape = order, whole.shape

    @property
    def rows_per_chunk(self) -> int:
        return self._whole.rows_per_chunk

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        ascending, places = np.unique(self._order[frames], return_inverse=True)
        return self._whole.read(ascending, rows)[places]


class Turned(_Derived):
    """For a horizontal axis: each column of a frame is a row."""

    def __init__(self, whole: Frames) -> None:
        super().__init__(whole)
        self.shape = whole.shape[0], whole.shape[2], whole.shape[1]

    @property
    def rows_per_chunk(self) -> int:
        return self.shape[1]

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._reduced(frames, slice(None), lambda part: part.swapaxes(1, 2)[:, rows].copy())


class Binned(_Derived):
    """Means of squares of pixels, or of all the rows if there are too few for a square.
    Rows and columns that are left over at the end are dropped."""

    def __init__(self, whole: Frames, factor: int) -> None:
        super().__init__(whole)
        count, rows, columns = whole.shape
        self._height, self._width, self.dtype = min(factor, rows), factor, np.dtype(np.float32)
        self.shape = count, rows // self._height, columns // factor

    @property
    def rows_per_chunk(self) -> int:
        return -(-self._whole.rows_per_chunk // self._height)

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        def means(part: np.ndarray) -> np.ndarray:
            part = part[:, :, : self.shape[2] * self._width]
            squares = part.reshape(len(part), -1, self._height, self.shape[2], self._width)
            with np.errstate(over="ignore", invalid="ignore"):
                known = np.isfinite(squares)
                totals = np.where(known, squares, 0).sum(axis=(2, 4), dtype=np.float32)
                return totals / known.sum(axis=(2, 4), dtype=np.float32)

        wanted = range(self.shape[1])[rows]
        if wanted.step > 1 and self._whole.rows_per_chunk <= self._height:
            return np.hstack([self.read(frames, slice(row, row + 1)) for row in wanted])
        span = slice(wanted[0] * self._height, (wanted[-1] + 1) * self._height)
        return self._reduced(frames, span, lambda part: means(part)[:, :: wanted.step])
