"""A TIFF file: a frame, a sinogram or a stack."""

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from sr3gpu.tomo.io.frames import Frames, Layout, ScanError, damaged


@contextlib.contextmanager
def _opened(path: Path, flags: dict[str, Any]) -> Iterator[tifffile.TiffFile]:
    def refuse(record: logging.LogRecord) -> bool:
        # tifffile only logs that pages are missing, and carries on with those that are left.
        is_error = record.levelno >= logging.ERROR
        if is_error and re.search("offset|corrupt|shape", record.getMessage()):
            problems.append(record.getMessage())
        return False

    problems: list[str] = []
    tifffile.logger().addFilter(refuse)
    try:
        with tifffile.TiffFile(path, **flags) as file:
            yield file
        if problems:
            raise ValueError(problems[0])
    except (ScanError, MemoryError):
        raise
    except Exception as error:  # each codec has exceptions of its own
        raise damaged(path, "TIFF", error) from error
    finally:
        tifffile.logger().removeFilter(refuse)


class TiffFile(Frames):
    def __init__(
        self, path: Path, transposed: bool = False, is_frame: bool = False, alone: bool = False
    ) -> None:
        """`alone` ignores metadata that takes in the other files of a series."""
        self._flags = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False} if alone else {}
        with _opened(path, self._flags) as file:
            first, last, series = file.pages.first, file.pages[-1], file.series[0]
            if max(np.add(last.dataoffsets, last.databytecounts)) > file.filehandle.size:
                raise ValueError("it ends before its last image does")
            if first.samplesperpixel > 1 and first.axes.endswith("S") and first.shape[-1] <= 4:
                raise ScanError(f"{path} is a colour image: save the scan in grey levels")
            self._pages = len(file.pages)
            self._mappable = series.dataoffset is not None and len(file.series) == 1
            is_one = self._mappable or self._pages == 1
            stored = series.shape if is_one else (self._pages, *first.shape)
            stored = tuple(stored[max(0, len(stored) - 3) :]) if set(stored[:-3]) <= {1} else stored
        self._path = path
        self._layout = Layout(stored, transposed, is_frame)
        self.dtype = series.dtype
        self._layout.check(self.dtype, path)
        self.shape = self._layout.shape

    @property
    def rows_per_chunk(self) -> int:
        return 1 if self._mappable or self._layout.transposed else self.shape[1]

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        with _opened(self._path, self._flags) as file:
            if self._mappable or self._pages == 1:
                whole = file.asarray(out="memmap" if self._mappable else None)
                return self._layout.read(whole.reshape(self._layout.stored), frames, rows)
            if self._layout.transposed:
                pages = range(self._pages)[rows]
                return np.stack([file.pages[page].asarray()[frames] for page in pages], axis=1)
            return np.stack([file.pages[int(page)].asarray()[rows].copy() for page in frames])
