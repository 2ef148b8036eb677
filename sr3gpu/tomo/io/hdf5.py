"""Datasets in HDF5 files, whatever their layout."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from sr3gpu.tomo.io.contents import Angles, angle_unit
from sr3gpu.tomo.io.frames import Frames, Layout, ScanError


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        # With no chunk cache, HDF5 reads only the wanted part of an uncompressed chunk.
        with h5py.File(path, "r", rdcc_nbytes=0) as file:
            yield file
    except FileNotFoundError as error:
        raise ScanError(f"{path} is no longer there: put it back") from error
    except OSError as error:
        raise ScanError(
            f"{path} is truncated, damaged, or compressed by an HDF5 plugin that is not "
            f"installed ({error}): copy it again, or set HDF5_PLUGIN_PATH"
        ) from error


def dataset(file: h5py.File, name: str) -> h5py.Dataset:
    found = file.get(name)
    if not isinstance(found, h5py.Dataset):
        cause = (
            "is a broken link: copy the file that it points to"
            if found is None and file.get(name, getlink=True)
            else "is not a dataset: check the path"
        )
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
    """The first of these attributes that is there, whether stored as bytes or as a string."""
    value = next((found.attrs[name] for name in names if name in found.attrs), "")
    return value.decode() if isinstance(value, bytes) else str(value)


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


def _virtual_sources(found: h5py.Dataset) -> list[Path]:
    """HDF5 reads a virtual dataset's missing source as zeros, without a word."""
    names = {source.file_name for source in found.virtual_sources()} if found.is_virtual else set()
    paths = [Path(found.file.filename).parent / name for name in sorted(names - {"."})]
    for path in paths:
        if not path.exists():
            raise ScanError(f"{found.name} is stored in {path}, which is missing: copy it too")
    return paths
