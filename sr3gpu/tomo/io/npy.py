"""NumPy's .npy files."""

from pathlib import Path

import numpy as np

from sr3gpu.tomo.io.frames import Frames, Layout, ScanError


def mapped(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ScanError(
            f"{path} is truncated or holds no plain array ({error}): save it again"
        ) from error


class NpyFile(Frames):
    def __init__(self, path: Path, transposed: bool = False, is_frame: bool = False) -> None:
        array = mapped(path)
        self._path, self._layout = path, Layout(array.shape, transposed, is_frame)
        self._layout.check(array.dtype, path)
        self.shape, self.dtype = self._layout.shape, array.dtype

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._layout.read(mapped(self._path), frames, rows)
