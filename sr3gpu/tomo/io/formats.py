"""Recognise a file by its first bytes, whatever it is called, and hand it to its reader."""

import glob
from pathlib import Path

import h5py
import numpy as np

from sr3gpu.tomo.io import angle_text, data_exchange, hdf5, matlab, nexus, npy, tiff
from sr3gpu.tomo.io.contents import Angles, Contents
from sr3gpu.tomo.io.frames import Frames, InMemory, Layout, ScanError

_SIGNATURES = {
    b"II*\0": "tiff",
    b"MM\0*": "tiff",
    b"II+\0": "tiff",
    b"MM\0+": "tiff",
    b"\x93NUMPY": "npy",
    b"MATLAB": "matlab",
}


def kind_of(path: Path) -> str | None:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: check the path")
    if path.is_dir():
        return "folder"
    with path.open("rb") as stream:
        if not (start := stream.read(8)):
            raise ScanError(f"{path} is empty: copy it again")
    found = next(
        (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None
    )
    return found or ("hdf5" if start.startswith(b"\x89HDF") or h5py.is_hdf5(path) else None)


def read_scan(
    path: Path, dataset: str | None, transposed: bool, given: dict[str, list[Path]]
) -> Contents:
    """`given` holds the files that the user has named as flats or darks."""
    kind = kind_of(path)
    if dataset and kind not in ("hdf5", "matlab"):
        raise ScanError(f"--dataset is for HDF5 and MATLAB files, and {path} is neither")
    match kind:
        case "hdf5":
            with hdf5.opened(path) as file:
                return _read_hdf5(file, dataset, transposed)
        case "matlab":
            return matlab.read(path, dataset, transposed)
        case "npy":
            return Contents("NumPy", npy.NpyFile(path, transposed), [path])
        case "tiff":
            return Contents("TIFF", tiff.TiffFile(path, transposed), [path])
        case "folder" if transposed:
            raise ScanError(
                "--transpose is for a single file: each file of a folder is one projection"
            )
        case "folder":
            return tiff.read_folder(path, given)
    raise ScanError(f"{path} is not an HDF5, NeXus, TIFF, NumPy or MATLAB file: convert it to one")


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
                f"name the projections with --dataset ({choices})"
            )
        name = arrays[0]
    projections = hdf5.Dataset(file, name, transposed)
    return Contents("HDF5", projections, projections.files, notes=[f"projections from {name}"])


def _names_dataset(scan: Path, given: str) -> bool:
    if Path(given).exists() or kind_of(scan) != "hdf5":
        return False
    with hdf5.opened(scan) as file:
        return given in file


def calibration_files(scan: Path, given: str) -> list[Path]:
    """The files meant by a file, a folder or a pattern; none if it names a dataset of the scan."""
    if _names_dataset(scan, given):
        return []
    path = Path(given).expanduser()
    if path.is_file():
        return [path]
    matches = path.iterdir() if path.is_dir() else map(Path, glob.iglob(str(path)))  # noqa: PTH207
    if not (files := tiff.in_natural_order(matches)):
        raise FileNotFoundError(f"{given} is no file, dataset or set of TIFF files: check the path")
    return files


def read_calibration(scan: Path, given: str, files: list[Path], rows: int) -> Frames:
    """Flats or darks. A 2-D array is one frame, unless the scan has a single row."""
    if not files:
        with hdf5.opened(scan) as file:
            return hdf5.Dataset(file, given, is_frame=rows > 1)
    if len(files) > 1:
        return tiff.TiffFiles(files)
    kind = kind_of(files[0])
    if kind not in ("npy", "tiff"):
        raise ScanError(f"{given} is neither a TIFF nor a NumPy file: convert it to one")
    if kind == "npy" and (line := npy.mapped(files[0])).ndim == 1:
        return InMemory(np.array(line)[None], Layout((1, len(line))), given)
    return (npy.NpyFile if kind == "npy" else tiff.TiffFile)(files[0], is_frame=rows > 1)


def read_angles(scan: Path, given: str, views: int) -> tuple[Angles, list[Path]]:
    """Angles from a range, a dataset of the scan or a file, and the files that were read."""
    if angles := angle_text.from_range(given, views):
        return angles, []
    if _names_dataset(scan, given):
        with hdf5.opened(scan) as file:
            return hdf5.angles(file, given), []
    if not (path := Path(given).expanduser()).is_file():
        raise ScanError(
            f"--angles {given} is no file or range: write 0:180, 0:360:inclusive or a path"
        )
    if kind_of(path) == "npy":
        return Angles(np.ravel(npy.mapped(path)).astype(float), None, given), [path]
    return angle_text.from_file(path), [path]
