"""Datasets in HDF5 files, whatever their layout."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401, as importing it registers the filters
import numpy as np

from sr3gpu.tomo.io.contents import Angles, angle_unit
from sr3gpu.tomo.io.frames import Frames, Layout, ScanError

# How HDF5 says that a writer has the file.
_IN_USE = re.compile("unable to lock|already open|SWMR", re.IGNORECASE)
_DEEPEST = 8  # virtual datasets within virtual datasets, beyond which they must form a loop


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with _open(path) as file:
            yield file
    except FileNotFoundError as error:
        raise ScanError(f"{path} is no longer there: put it back") from error
    except OSError as error:
        if _IN_USE.search(str(error)):
            raise ScanError(
                f"{path} is in use by a program that is writing it, or was left so by one that "
                f"crashed ({error}): close that program, or run h5clear -s on the file"
            ) from error
        if isinstance(error, PermissionError):
            raise ScanError(f"{path} may not be read: ask for permission") from error
        raise ScanError(
            f"{path} is truncated, damaged, or compressed by an HDF5 plugin that is not "
            f"installed ({error}): copy it again, or set HDF5_PLUGIN_PATH"
        ) from error


def _open(path: Path) -> h5py.File:
    # With no chunk cache, HDF5 reads only the wanted part of an uncompressed chunk.
    try:
        return h5py.File(path, "r", rdcc_nbytes=0)
    except OSError as error:
        if not _IN_USE.search(str(error)):
            raise
        return h5py.File(path, "r", rdcc_nbytes=0, swmr=True)  # which a SWMR writer allows


def dataset(file: h5py.File, name: str) -> h5py.Dataset:
    found = file.get(name)
    if not isinstance(found, h5py.Dataset):
        cause = "is not a dataset: check the path"
        if found is None and file.get(name, getlink=True):
            cause = "is a broken link: copy the file that it points to"
        raise ScanError(f"{name} in {file.filename} {cause}")
    return found


def walk(group: h5py.Group, prefix: str = "", depth: int = 6) -> Iterator[tuple[str, h5py.Dataset]]:
    """Every dataset by its path, through links that lead somewhere."""
    for key in group:
        member = group.get(key)
        if isinstance(member, h5py.Dataset):
            yield f"{prefix}/{key}", member
        elif isinstance(member, h5py.Group) and depth:
            yield from walk(member, f"{prefix}/{key}", depth - 1)


def text(found: h5py.Dataset, *names: str) -> str:
    """The first of these attributes that is there, as bytes or a string, alone or in an array."""
    value = next((found.attrs[name] for name in names if name in found.attrs), "")
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    # h5py passes on bytes that are not UTF-8 as surrogates.
    raw = value if isinstance(value, bytes) else str(value).encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def angles(file: h5py.File, name: str) -> Angles:
    found = dataset(file, name)
    if found.dtype.kind not in "uif" or not found.size:
        raise ScanError(f"{name} in {file.filename} holds no numbers, so it cannot be the angles")
    unit = angle_unit(text(found, "units", "unit"))
    return Angles(np.ravel(found[()]).astype(float), unit, name)


class Dataset(Frames):
    """A stack in an HDF5 file.

    Attributes:
        files: The file, and any others that hold the dataset's values.
    """

    def __init__(
        self, file: h5py.File, name: str, transposed: bool = False, is_frame: bool = False
    ) -> None:
        found = dataset(file, name)
        self._path, self._name = Path(file.filename), name
        self._layout = Layout(found.shape or (), transposed, is_frame)
        self._layout.check(found.dtype, name)
        self.shape, self.dtype = self._layout.shape, found.dtype
        filtered = found.ndim == 3 and found.id.get_create_plist().get_nfilters()
        self._rows_per_chunk = found.chunks[0 if transposed else 1] if filtered else 1
        self.files = [self._path, Path(found.file.filename), *_virtual_sources(found)]

    @property
    def rows_per_chunk(self) -> int:
        return self._rows_per_chunk

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        with opened(self._path) as file:
            return self._layout.read(file[self._name], frames, rows)


def _virtual_sources(found: h5py.Dataset, depth: int = _DEEPEST) -> list[Path]:
    """HDF5 reads a virtual dataset's missing source as its fill value, without a word."""
    if not found.is_virtual:
        return []
    holder, paths = Path(found.file.filename), list[Path]()
    if not depth:
        raise ScanError(f"{found.name} in {holder} is a virtual dataset of itself: repair the file")
    sources = found.virtual_sources()
    for name in sorted({source.file_name for source in sources}):
        path = holder if name == "." else _located(name, holder)
        if not path.exists():
            raise ScanError(f"{found.name} is stored in {path}, which is missing: copy it too")
        paths += [] if name == "." else [path]
        with opened(path) as file:
            for inner in sorted({s.dset_name for s in sources if s.file_name == name}):
                if not isinstance(source := file.get(inner), h5py.Dataset):
                    raise ScanError(
                        f"{found.name} is stored in {inner} of {path}, which has no such dataset: "
                        "copy that file again"
                    )
                paths += _virtual_sources(source, depth - 1)
    return paths


def _located(name: str, holder: Path) -> Path:
    """Where HDF5 looks, in its order. A full path that leads nowhere is cut to the file's name."""
    if (path := Path(name)).is_absolute():
        if path.exists():
            return path
        path = Path(path.name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    listed = filter(None, prefixes.split(os.pathsep))
    folders: list[str | Path] = [*listed, holder.parent, Path.cwd()]
    places = (Path(folder, path) for folder in folders)
    return next((place for place in places if place.exists()), holder.parent / path)
