"""Recognise a file by its first bytes, whatever it is called, and hand it to its reader."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path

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

_SIGNATURES = {
    rb"II[*+]\0|MM\0[*+]": "tiff",
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"MATLAB": "matlab",
    rb"\x89HDF": "hdf5",
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "zeiss",
    rb"SIMPLE  =": "fits",
    rb"\s*\{\s*(HeaderID|EDF_|Image|ByteOrder|Dim_1|DataType)": "edf",
    rb"(?s).{208}MAP": "mrc",
}
_UNMARKED_MRC = (".mrc", ".mrcs", ".st", ".ali")  # as older files have no signature


def kind_of(path: Path) -> str | None:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: check the path")
    if path.is_dir():
        return "folder"
    with path.open("rb") as stream:
        if not (start := stream.read(256)):
            raise ScanError(f"{path} is empty: copy it again")
    found = next((kind for marks, kind in _SIGNATURES.items() if re.match(marks, start)), None)
    if found or h5py.is_hdf5(path):
        return found or "hdf5"
    return "mrc" if path.suffix.lower() in _UNMARKED_MRC else None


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


def read_scan(
    path: Path,
    dataset: str | None,
    transposed: bool,
    given: dict[str, list[Path]],
    request: folders.Request,
) -> Contents:
    """`given` holds the files that the user has named as flats or darks."""
    kind = kind_of(path)
    if dataset and kind not in ("hdf5", "matlab", "npz"):
        raise ScanError(
            f"`dataset` is for HDF5, MATLAB and .npz files, and {path} is none of those"
        )
    match kind:
        case "hdf5":
            with hdf5.opened(path) as file:
                return _read_hdf5(file, dataset, transposed)
        case "matlab":
            return matlab.read(path, dataset, transposed)
        case "npy":
            return Contents("NumPy", npy.NpyFile(path, transposed), [path])
        case "npz":
            return npy.read_archive(path, dataset, transposed)
        case "mrc" | "fits" | "edf":
            return images.read(path, kind, transposed)
        case "tiff":
            beside = [file for file in sidecars.within(path.parent) if file.stem == path.stem]
            return Contents("TIFF", tiff.TiffFile(path, transposed), [path], sidecars=beside)
        case "zeiss" if transposed:
            raise ScanError(f"`transpose=True` is not for {path}, whose frames are projections")
        case "zeiss":
            return zeiss.read(path, request.needs_setup)
        case "folder" if transposed:
            raise ScanError(
                "`transpose=True` is for a single file: each file of a folder is one projection"
            )
        case "folder":
            return folders.read(path, given, request)
    raise ScanError(
        f"{path} is not an HDF5, TIFF, MRC, FITS, EDF, NumPy, MATLAB or Zeiss file: "
        "convert it to one"
    )


def _read_hdf5(file: h5py.File, name: str | None, transposed: bool) -> Contents:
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
    match kind := kind_of(files[0]):
        case "npy" if (line := npy.mapped(files[0])).ndim == 1:
            return InMemory.calibration(line, rows, given)
        case "npy":
            return npy.NpyFile(files[0], is_frame=rows > 1)
        case "tiff":
            return tiff.TiffFile(files[0], is_frame=rows > 1)
        case "mrc" | "fits" | "edf":
            return images.ImageFile(files[0], kind, is_frame=rows > 1)
    raise ScanError(f"{given} is not a TIFF, MRC, FITS, EDF or .npy file: convert it to one")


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
