"""TIFF: a sinogram, a stack in one file, or a folder with a file for each frame."""

import contextlib
import itertools
import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from natsort import natsorted, ns

from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import Frames, Layout, ScanError

_FLAT = re.compile(r"(^|[^a-z])(flat|white|bright|open.?beam|(ob|ff|ref)([^a-z]|$))")
_DARK = re.compile(r"(^|[^a-z])(dark|(df|dc)([^a-z]|$))")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    def refuse(record: logging.LogRecord) -> bool:
        # tifffile only logs that pages are missing, and carries on with those that are left.
        if record.levelno >= logging.ERROR and re.search(
            "offset|corrupt|shape", record.getMessage()
        ):
            problems.append(record.getMessage())
        return False

    problems: list[str] = []
    tifffile.logger().addFilter(refuse)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
        if problems:
            raise ValueError(problems[0])
    except (ScanError, MemoryError):
        raise
    except Exception as error:  # each codec has exceptions of its own
        raise ScanError(
            f"{path} is a truncated or damaged TIFF file ({error}): copy it again"
        ) from error
    finally:
        tifffile.logger().removeFilter(refuse)


class TiffFile(Frames):
    def __init__(self, path: Path, transposed: bool = False, is_frame: bool = False) -> None:
        with _opened(path) as file:
            first, last, series = file.pages.first, file.pages[-1], file.series[0]
            if max(np.add(last.dataoffsets, last.databytecounts)) > file.filehandle.size:
                raise ValueError("it ends before its last image does")
            if first.samplesperpixel > 1 and first.axes.endswith("S") and first.shape[-1] <= 4:
                raise ScanError(f"{path} is a colour image: save the scan in grey levels")
            self._pages, self._mappable = (
                len(file.pages),
                series.dataoffset is not None and len(file.series) == 1,
            )
            stored = (
                series.shape if self._mappable or self._pages == 1 else (self._pages, *first.shape)
            )
            stored = tuple(stored[max(0, len(stored) - 3) :]) if set(stored[:-3]) <= {1} else stored
        self._path, self._layout, self.dtype = (
            path,
            Layout(stored, transposed, is_frame),
            series.dtype,
        )
        self._layout.check(self.dtype, path)
        self.shape = self._layout.shape

    @property
    def rows_per_chunk(self) -> int:
        return 1 if self._mappable or self._layout.transposed else self.shape[1]

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        with _opened(self._path) as file:
            if self._mappable or self._pages == 1:
                whole = tifffile.memmap(self._path, mode="r") if self._mappable else file.asarray()
                return self._layout.read(whole.reshape(self._layout.stored), frames, rows)
            if self._layout.transposed:
                pages = range(self._pages)[rows]
                return np.stack([file.pages[page].asarray()[frames] for page in pages], axis=1)
            return np.stack([file.pages[int(page)].asarray()[rows].copy() for page in frames])


class TiffFiles(Frames):
    """The frames of several files, one after another."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths, self._first = paths, TiffFile(paths[0], is_frame=True)
        self.shape = (len(paths) * self._first.shape[0], *self._first.shape[1:])
        self.dtype = self._first.dtype

    @property
    def rows_per_chunk(self) -> int:
        return self._first.rows_per_chunk

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        files, within = np.divmod(frames, self._first.shape[0])
        parts = []
        for number in np.unique(files):
            file = TiffFile(self._paths[number], is_frame=True)
            if file.shape != self._first.shape:
                raise ScanError(
                    f"{self._paths[number]} has shape {file.shape}, "
                    f"unlike {self._paths[0].name} with "
                    f"{self._first.shape}: move it out of the folder"
                )
            parts.append(file.read(within[files == number], rows))
        return np.concatenate(parts)


def in_natural_order(paths: Iterator[Path]) -> list[Path]:
    """The TIFF files among `paths`, with 9 before 10 and hidden ones left out."""
    tiffs = [
        p for p in paths if p.suffix.lower() in (".tif", ".tiff") and not p.name.startswith(".")
    ]
    return natsorted(tiffs, key=lambda path: str(path.with_suffix("")), alg=_order(tiffs))


def _order(paths: list[Path]) -> int:
    """Numbers may be angles. A dash is a minus sign if only some of the names have it."""
    signed = len({len(re.findall(r"-\d", path.stem)) for path in paths}) > 1
    return ns.IGNORECASE | ns.FLOAT | ns.NOEXP | (ns.SIGNED if signed else 0)


def _warn_of_gaps(paths: list[Path]) -> None:
    numbers = [re.findall(r"\d+(?:\.\d+)?", path.stem) for path in paths]
    if len(paths) > 3 and all(found and found[-1].isdigit() for found in numbers):
        steps = np.abs(np.diff([int(found[-1]) for found in numbers]))
        if np.median(steps) == 1 and (gaps := np.flatnonzero(steps > 1)).size:
            warnings.warn(
                f"files are missing after {paths[gaps[0]].name}: "
                "make sure that the angles allow for that",
                stacklevel=5,
            )


def read_folder(folder: Path, given: dict[str, list[Path]]) -> Contents:
    """Projections, flats and darks, told apart by name, in a folder and its subfolders.

    Flats or darks that have been `given` are not looked for.
    """
    taken = {path.resolve() for paths in given.values() for path in paths}
    kinds = {kind: rule for kind, rule in [("darks", _DARK), ("flats", _FLAT)] if kind not in given}
    groups: dict[str, list[Path]] = defaultdict(list)
    for path in in_natural_order(itertools.chain(folder.glob("*"), folder.glob("*/*"))):
        name = str(path.relative_to(folder).with_suffix("")).lower()
        if path.resolve() not in taken and not name.startswith("."):
            # Frames of one series differ only in their numbers.
            pattern = re.sub(r"-?\d+([.,]\d+)?", "#", name)
            groups[next((kind for kind in kinds if kinds[kind].search(name)), pattern)].append(path)
    flats, darks = groups.pop("flats", []), groups.pop("darks", [])
    series = sorted(groups.items(), key=lambda item: -len(item[1]))
    if not series:
        raise ScanError(
            f"{folder} holds no TIFF projections: name the folder that does, "
            "or name the flats and darks with --flats and --darks"
        )
    if (len(series) > 1 and len(series[1][1]) > 1) or len(series[0][1]) == 1 < len(series):
        raise ScanError(
            f"{folder} holds several series of TIFF files ({series[0][0]} and {series[1][0]}): "
            "name the others with --flats and --darks, or move them out"
        )
    projections = in_natural_order(iter(series[0][1]))
    _warn_of_gaps(projections)
    contents = Contents("TIFF folder", TiffFiles(projections), [*projections, *flats, *darks])
    contents.flats, contents.darks = (
        TiffFiles(paths) if paths else None for paths in (flats, darks)
    )
    contents.notes.append(
        f"projections {projections[0].name} to {projections[-1].name}, in natural order"
    )
    contents.notes += [
        f"left out {paths[0].name}, which is of no series" for _, paths in series[1:]
    ]
    return contents
