"""Recognise a file by its first bytes, whatever it is called, and hand it to its reader."""

import glob
import os
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from sr3gpu.tomo.io.contents import Angles, Contents
from sr3gpu.tomo.io.frames import Frames, InMemory, ScanError
from sr3gpu.tomo.io.readers import (
    data_exchange,
    folders,
    hdf5,
    images,
    makers,
    matlab,
    nexus,
    npy,
    number_text,
    sidecars,
    tiff,
    zeiss,
)


class Wanted(NamedTuple):
    """What a user has said of how to read a scan."""

    dataset: str | None
    transposed: bool
    calibrations: dict[str, list[Path]]  # the files that were named as flats or darks
    request: folders.Request


class Format(NamedTuple):
    label: str
    signature: bytes  # a pattern for its first 256 bytes
    read: Callable[[Path, Wanted], Contents]
    calibration: Callable[..., Frames] | None = None  # from a path, and `is_frame`
    has_datasets: bool = False
    unmarked: tuple[str, ...] = ()  # the suffixes of files that may lack the signature


def _read_tiff(path: Path, wanted: Wanted) -> Contents:
    beside = [file for file in sidecars.within(path.parent) if file.stem == path.stem]
    return Contents("TIFF", tiff.TiffFile(path, wanted.transposed), [path], sidecars=beside)


def _read_zeiss(path: Path, wanted: Wanted) -> Contents:
    if wanted.transposed:
        raise ScanError(f"`transpose=True` is not for {path}, whose frames are projections")
    return zeiss.read(path, wanted.request.needs_setup)


def _read_hdf5(path: Path, wanted: Wanted) -> Contents:
    with hdf5.opened(path) as file:
        return _by_layout(file, wanted.dataset, wanted.transposed)


def _images(kind: str, signature: bytes, *unmarked: str) -> Format:
    def read(path: Path, wanted: Wanted) -> Contents:
        return images.read(path, kind, wanted.transposed)

    frames = partial(images.ImageFile, kind=kind)
    return Format(kind.upper(), signature, read, frames, unmarked=unmarked)


def _read_npy(path: Path, wanted: Wanted) -> Contents:
    return Contents("NumPy", npy.NpyFile(path, wanted.transposed), [path])


FORMATS = {
    "tiff": Format("TIFF", rb"II[*+]\0|MM\0[*+]", _read_tiff, tiff.TiffFile),
    "npy": Format(".npy", rb"\x93NUMPY", _read_npy, npy.NpyFile),
    "npz": Format(".npz", rb"PK\x03\x04", lambda p, w: npy.read_archive(p, *w[:2]), None, True),
    "matlab": Format("MATLAB", rb"MATLAB", lambda p, w: matlab.read(p, *w[:2]), None, True),
    "hdf5": Format("HDF5", rb"\x89HDF", _read_hdf5, None, True),
    "zeiss": Format("Zeiss", rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", _read_zeiss),
    "fits": _images("fits", rb"SIMPLE  ="),
    "edf": _images("edf", rb"\s*\{\s*(HeaderID|EDF_|Image|ByteOrder|Dim_1|DataType)"),
    "mrc": _images("mrc", rb"(?s).{208}MAP", ".mrc", ".mrcs", ".st", ".ali"),
}


def _listed(formats: Iterable[Format]) -> str:
    *others, last = sorted((each.label for each in formats), key=lambda label: label != "HDF5")
    return f"{', '.join(others)} or {last}"


def kind_of(path: Path) -> str | None:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: check the path")
    if path.is_dir():
        return "folder"
    with path.open("rb") as stream:
        if not (start := stream.read(256)):
            raise ScanError(f"{path} is empty: copy it again")
    found = next((kind for kind, each in FORMATS.items() if re.match(each.signature, start)), None)
    if found or h5py.is_hdf5(path):
        return found or "hdf5"
    return next((k for k, each in FORMATS.items() if path.suffix.lower() in each.unmarked), None)


def locate(path: Path, needs_setup: bool) -> tuple[Path, folders.Request]:
    """The file or folder to read, for a path that may also be a scanner's file or a pattern."""
    if not path.exists() and re.search(r"[*?[]", str(path)):
        if not (matches := _matches(path)):
            raise FileNotFoundError(f"{path} matches no TIFF, FITS or EDF files: check the path")
        folder = Path(os.path.commonpath([match.parent for match in matches]))
        return folder, folders.Request(None, tuple(matches), needs_setup)
    if path.suffix.lower() in makers.SUFFIXES and kind_of(path) is None:
        return path.parent, folders.Request(path, (), needs_setup)
    return path, folders.Request(None, (), needs_setup)


def _matches(pattern: Path) -> list[Path]:
    """Folders that exist are taken at their word, even with brackets in their names."""
    root = next(folder for folder in pattern.parents if folder.is_dir())
    names = glob.iglob(str(pattern.relative_to(root)), root_dir=root)  # noqa: PTH207
    return folders.in_natural_order(root / name for name in names)


def read_scan(path: Path, wanted: Wanted) -> Contents:
    found = FORMATS.get(kind := kind_of(path) or "")
    if wanted.dataset and not (found and found.has_datasets):
        kinds = _listed(each for each in FORMATS.values() if each.has_datasets)
        raise ScanError(f"`dataset` is for {kinds} files, and {path} is none of those")
    if found:
        return found.read(path, wanted)
    if kind != "folder":
        raise ScanError(f"{path} is not an {_listed(FORMATS.values())} file: convert it to one")
    if wanted.transposed:
        raise ScanError(
            "`transpose=True` is for a single file: each file of a folder is one projection"
        )
    return folders.read(path, wanted.calibrations, wanted.request)


def _by_layout(file: h5py.File, name: str | None, transposed: bool) -> Contents:
    if data_exchange.recognises(file) and (name is None or name.strip("/") == "exchange/data"):
        return data_exchange.read(file, transposed)
    if not transposed and (contents := nexus.read(file, name)):
        return contents
    if name is None:
        arrays = [path for path, found in hdf5.walk(file) if found.ndim in (2, 3)]
        if len(arrays) != 1:
            choices = ", ".join(arrays[:8]) or "it has no 2-D or 3-D dataset"
            raise ScanError(
                f"{file.filename} has no known layout: "
                f"name the projections with `dataset` ({choices})"
            )
        name = arrays[0]
    projections = hdf5.Dataset(file, name, transposed)
    return Contents("HDF5", projections, projections.files, notes=[f"projections from {name}"])


def _names_dataset(scan: Path | None, given: str) -> bool:
    if scan is None or Path(given).exists() or kind_of(scan) != "hdf5":
        return False
    with hdf5.opened(scan) as file:
        return given in file


def _variable(scan: Path | None, given: str) -> np.ndarray | None:
    """The array of that name in a MATLAB or .npz scan."""
    kind = None if scan is None or Path(given).exists() else kind_of(scan)
    if scan and kind == "npz":
        return npy.members(scan).get(given)
    return matlab.numbers(scan, given) if scan and kind == "matlab" else None


def calibration_files(scan: Path | None, given: str) -> list[Path]:
    """The files meant by a file, a folder or a pattern; none if it names a part of the scan."""
    if _names_dataset(scan, given) or _variable(scan, given) is not None:
        return []
    path = Path(given).expanduser()
    if path.is_file():
        return [path]
    if not (files := folders.in_natural_order(path.iterdir()) if path.is_dir() else _matches(path)):
        raise FileNotFoundError(
            f"{given} is no file, dataset or set of image files: check the path"
        )
    return files


def read_calibration(scan: Path | None, given: str, files: list[Path], rows: int) -> Frames:
    """Flats or darks. A 2-D array is one frame, unless the scan has a single row."""
    if len(files) > 1:
        return folders.Series(files)
    if scan and not files:
        if (array := _variable(scan, given)) is not None:
            return InMemory.calibration(array, rows, given)
        with hdf5.opened(scan) as file:
            return hdf5.Dataset(file, given, is_frame=rows > 1)
    if (kind := kind_of(files[0])) == "npy" and (line := npy.mapped(files[0])).ndim == 1:
        return InMemory.calibration(line, rows, given)
    if (found := FORMATS.get(kind or "")) and found.calibration:
        return found.calibration(files[0], is_frame=rows > 1)
    kinds = _listed(each for each in FORMATS.values() if each.calibration)
    raise ScanError(f"{given} is not a {kinds} file: convert it to one")


def read_angles(scan: Path | None, given: str, views: int) -> tuple[Angles, list[Path]]:
    """Angles from a range, a part of the scan or a file, and the files that were read."""
    if angles := number_text.angles_from_range(given, views):
        return angles, []
    if scan and _names_dataset(scan, given):
        with hdf5.opened(scan) as file:
            return hdf5.angles(file, given), []
    if (array := _variable(scan, given)) is not None:
        return Angles(np.ravel(array).astype(float), None, given), []
    if not (path := Path(given).expanduser()).is_file():
        raise ScanError(
            f"`angles` {given} is no file or range: write 0:180, 0:360:inclusive or a path"
        )
    if kind_of(path) == "npy":
        return Angles(np.ravel(npy.mapped(path)).astype(float), None, given), [path]
    return number_text.angles_from_file(path), [path]


def read_shifts(path: Path) -> np.ndarray:
    return _read_table(path, "shifts", number_text.shifts_from_file)


def read_vectors(path: Path) -> np.ndarray:
    return _read_table(path, "vectors", number_text.vectors_from_file)


def _read_table(path: Path, nouns: str, from_text: Callable[[Path], np.ndarray]) -> np.ndarray:
    if (kind := kind_of(path)) not in ("npy", None):
        what = "a folder" if kind == "folder" else "neither text nor .npy"
        raise ScanError(f"{path} is {what}: name the file that lists the {nouns}")
    return np.array(npy.mapped(path)) if kind else from_text(path)
