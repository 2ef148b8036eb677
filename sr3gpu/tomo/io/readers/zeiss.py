"""A Zeiss Xradia .txrm: an OLE container with a stream for each frame and for each setting."""

import array
import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import Angles, Contents
from sr3gpu.tomo.io.frames import Frames, InMemory, Layout, ScanError, damaged
from sr3gpu.tomo.io.readers.ini import CURE

_TYPES: dict[int, np.dtype] = {5: np.dtype("<u2"), 10: np.dtype("<f4")}
_PER_STORAGE = 100  # frames
_TOMOGRAPHY, _CONE = 0, 1  # as AcquisitionMode and XrayGeometry
_STEADY = 1e-3  # the share by which a distance may vary, and move no ray by a pixel

Runs = list[tuple[int, int]]  # the offsets and lengths of a stream's pieces in the file


class _Container(olefile.OleFileIO):
    def loadfat_sect(self, sect: Any) -> None:
        # olefile copies the whole table for each of its sectors, which takes minutes for a scan.
        for sector in sect if isinstance(sect, array.array) else self.sect2array(sect):
            if sector in (olefile.ENDOFCHAIN, olefile.FREESECT):
                break
            self.fat.extend(self.sect2array(self.getsect(sector)))

    def numbers(self, name: str, dtype: str = "<f4") -> np.ndarray:
        return np.frombuffer(self.openstream(name).read() if self.exists(name) else b"", dtype)

    def integer(self, name: str) -> int | None:
        return next(map(int, self.numbers(name, "<i4")), None)

    def runs(self, names: list[str], size: int) -> list[Runs]:
        """Where the streams lie, so that rows can be read later without opening the container."""
        table = np.asarray(self.fat)
        ends = np.flatnonzero(table != np.arange(1, len(table) + 1, dtype=table.dtype))
        found = []
        for name in names:
            entry, runs, left = self.root, Runs(), size
            for part in name.lower().split("/"):
                entry = entry.kids_dict[part]
            sector = entry.isectStart
            while left:
                if sector >= len(table):
                    raise ValueError(f"it ends before {name} does")
                last = int(ends[np.searchsorted(ends, sector)])
                length = min(left, (last + 1 - sector) * self.sectorsize)
                runs.append(((sector + 1) * self.sectorsize, length))
                sector, left = int(table[last]), left - length
            found.append(runs)
        return found


@contextlib.contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (ScanError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:  # olefile raises whatever its parser ran into
        raise damaged(path, "Zeiss", error) from error


class _Streams(Frames):
    def __init__(
        self, path: Path, runs: list[Runs], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self._path, self._runs, self.shape, self.dtype = path, runs, shape, dtype

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        wanted, width = range(self.shape[1])[rows], self.shape[2]
        start, stop = (row * width * self.dtype.itemsize for row in (wanted[0], wanted[-1] + 1))
        result = np.empty((len(frames), len(wanted), width), self.dtype)
        with _damage_reported(self._path), self._path.open("rb") as file:
            for place, frame in enumerate(frames):
                pieces, passed = [], 0
                for offset, length in self._runs[frame]:
                    first, last = max(start - passed, 0), min(stop - passed, length)
                    if first < last:
                        file.seek(offset + first)
                        pieces.append(file.read(last - first))
                    passed += length
                if len(data := b"".join(pieces)) < stop - start:
                    raise ValueError(f"it ends before frame {frame} does")
                result[place] = np.frombuffer(data, self.dtype).reshape(-1, width)[:: wanted.step]
        return result


def _frames(file: _Container, path: Path, names: list[str], settings: str) -> Frames:
    rows, columns = (file.integer(f"ImageInfo/Image{side}") or 0 for side in ("Height", "Width"))
    if (code := file.integer(f"{settings}/DataType")) not in _TYPES:
        raise ScanError(f"{path} has the unknown {settings}/DataType {code}: export it as TIFF")
    dtype, shape = _TYPES[code], (len(names), rows, columns)
    size = rows * columns * dtype.itemsize
    for name in names:
        if not file.exists(name) or file.get_size(name) != size:
            raise ValueError(f"{name} is missing, or is not of {rows} × {columns} pixels")
    if size < file.minisectorcutoff:  # such small streams are packed inside another
        stack = np.array([file.numbers(name, dtype.str) for name in names]).reshape(shape)
        return InMemory(stack, Layout(shape), path)
    runs = file.runs(names, size)
    if max(map(sum, itertools.chain(*runs))) > path.stat().st_size:
        raise ValueError("it ends before its last frame does")
    return _Streams(path, runs, shape, dtype)


def read(path: Path, needs_setup: bool) -> Contents:
    with _damage_reported(path), _Container(str(path)) as file:
        if not (planned := file.integer("ImageInfo/NoOfImages")):
            raise ScanError(
                f"{path} has no ImageInfo/NoOfImages, so it is damaged or is no Zeiss scan: "
                "copy it again"
            )
        if file.integer("ImageInfo/AcquisitionMode") not in (_TOMOGRAPHY, None):
            raise ScanError(f"{path} holds slices or single images: give the .txrm of the scan")
        views = min(planned, file.integer("ImageInfo/ImagesTaken") or planned)
        if views > len(file.direntries):
            raise ValueError(f"it cannot hold {views} frames")
        if views < planned:
            _checks.warn(f"{path} was stopped after {views} of its {planned} projections")
        names = [f"ImageData{k // _PER_STORAGE + 1}/Image{k + 1}" for k in range(views)]
        contents = Contents("Zeiss", _frames(file, path, names, "ImageInfo"), [path])
        several = (f"MultiReferenceData/Image{k}" for k in itertools.count(1))
        if file.exists("ReferenceData/Image"):
            contents.flats = _frames(file, path, ["ReferenceData/Image"], "ReferenceData")
        elif names := list(itertools.takewhile(file.exists, several)):
            contents.flats = _frames(file, path, names, "MultiReferenceData")
        if contents.projections.dtype.kind == "u":
            contents.values = "counts"
        if len(angles := file.numbers("ImageInfo/Angles")[:views]):
            contents.angles = Angles(angles.astype(float), "degrees", "ImageInfo/Angles")
        _add_alignment(contents, file)
        if needs_setup:
            _add_lengths(contents, file, path)
    return contents


def _add_alignment(contents: Contents, file: _Container) -> None:
    views, _, columns = contents.projections.shape
    moves = np.zeros((views, 2))
    for side, name in enumerate(["Alignment/X-Shifts", "Alignment/Y-Shifts"]):
        if len(values := file.numbers(name)[:views]):
            if len(values) < views or not np.isfinite(values).all():
                raise ValueError(f"{name} does not hold a number for each projection")
            moves[:, side] = values
    # The file says how far to move each frame in order to put it right.
    contents.shifts = -moves if moves.any() else None
    for offset in file.numbers("AutoRecon/CenterShift")[:1]:
        if 0 < abs(offset) < columns:
            contents.center = (columns - 1) / 2 + float(offset)


def _add_lengths(contents: Contents, file: _Container, path: Path) -> None:
    def length(key: str, may_be_zero: bool = False) -> float:
        # Distances are places along the beam, so the source's is negative.
        values = np.abs(file.numbers(f"ImageInfo/{key}")[: contents.projections.shape[0]])
        if not (len(values) and np.isfinite(values).all() and (may_be_zero or values.all())):
            raise ScanError(f"{path} gives no positive ImageInfo/{key}: {CURE}")
        if np.ptp(values) > _STEADY * values.max():
            _checks.warn(
                f"ImageInfo/{key} in {path} varies from {values.min():g} to {values.max():g}, but "
                "only its median is used: give `vectors` to allow for it"
            )
        return float(np.median(values))

    contents.spacing, contents.unit = length("PixelSize") / 1000, "mm"  # at the object, in µm
    # A microscope with a zone plate has a parallel beam, whatever distances it records.
    if file.integer("ImageInfo/XrayGeometry") == _CONE:
        contents.source_origin = length("StoRADistance")
        contents.source_detector = contents.source_origin + length("DtoRADistance", True)
        contents.spacing *= contents.source_detector / contents.source_origin
