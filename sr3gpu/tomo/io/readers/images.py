"""MRC, FITS and EDF files, each through its own library."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import Frames, Layout, ScanError, damaged

_NANOMETRES = 0.1  # in the ångström of an MRC header


def _optional(module: str, extra: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ScanError(f"{path} needs {module}: install sr3gpu's {extra} extra") from None


@contextlib.contextmanager
def _mrc(path: Path) -> Iterator[Any]:
    # Microscopes still write files from before the standard, which lack its identifying marks.
    with warnings.catch_warnings(action="ignore"), mrcfile.mmap(path, permissive=True) as file:
        if file.data is None:
            raise ValueError("its data does not match its header")
        yield file


@contextlib.contextmanager
def _array(path: Path, kind: str) -> Iterator[np.ndarray]:
    try:
        if kind == "mrc":
            with _mrc(path) as file:
                yield file.data
        elif kind == "fits":
            with warnings.catch_warnings(action="ignore"):
                yield _optional("astropy.io.fits", "fits", path).getdata(path)
        else:
            with _optional("fabio", "edf", path).open(str(path)) as file:
                if getattr(file, "incomplete_data", False):
                    raise ValueError("it ends before its image does")
                frames = [frame.data for frame in file.frames()]
                yield np.array(frames) if len(frames) > 1 else frames[0]
    except (ScanError, MemoryError):
        raise
    except Exception as error:  # each library raises whatever its parser ran into
        raise damaged(path, kind.upper(), error) from error


class ImageFile(Frames):
    def __init__(
        self, path: Path, kind: str, transposed: bool = False, is_frame: bool = False
    ) -> None:
        with _array(path, kind) as array:
            self._layout, self.dtype = Layout(array.shape, transposed, is_frame), array.dtype
        self._layout.check(self.dtype, path)
        self._path, self._kind, self.shape = path, kind, self._layout.shape

    @property
    def rows_per_chunk(self) -> int:
        return 1 if self._kind == "mrc" else self.shape[1]

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        with _array(self._path, self._kind) as array:
            return self._layout.read(array, frames, rows)


def read(path: Path, kind: str, transposed: bool) -> Contents:
    contents = Contents(kind.upper(), ImageFile(path, kind, transposed), [path])
    if kind == "mrc":
        with _mrc(path) as file, np.errstate(all="ignore"):
            size, height = float(file.voxel_size.x), float(file.voxel_size.y)
        if 0 < size < np.inf and size != 1:  # which writers put where they know none
            contents.spacing, contents.unit = _NANOMETRES * size, "nm"
            contents.take_row_spacing(_NANOMETRES * height if height != 1 else None)
    return contents
