"""The names of a reconstruction's files, and the care not to lose anyone else's."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from sr3gpu.tomo.io import PathLike
from sr3gpu.tomo.volume import containers
from sr3gpu.tomo.volume.containers import ZARRS, VoxelSize
from sr3gpu.tomo.volume.export import ome_zarr
from sr3gpu.tomo.volume.export.window import Encoding
from sr3gpu.tomo.volume.store import Store

_NUMBER = re.compile(r"%0?\d*d")
_IN_A_FOLDER = "slice_%05d.tif"


def outputs_for(given: PathLike, rows: Sequence[int], encoding: Encoding) -> "Outputs":
    """`rows` are the scan's numbers for the slices."""
    text, path = os.fspath(given), Path(given).expanduser()
    suffix = containers.suffix_of(path)
    if suffix in ZARRS:
        return Pyramid(path, path.name[: -len(suffix)], encoding)
    if text.endswith(("/", os.sep)) or (path.is_dir() and not suffix):
        folder = path if path.name not in ("", "..") else path.resolve()
        return Series(folder, folder / _IN_A_FOLDER, folder.name, encoding, rows)
    if numbers := _NUMBER.findall(path.name):
        if len(numbers) > 1 or suffix not in (".tif", ".tiff"):
            raise ValueError(f"{path} is no name for a series: write it like slice_%04d.tif")
        stem = _NUMBER.sub("", path.stem).strip("_-. ") or "slices"
        return Series(path, path, stem, encoding, rows)
    if not suffix:
        raise ValueError(
            f"{path} has no known format: end its name in .tif, .h5 or .npy, in .ome.tif, "
            ".ome.zarr or .mrc, or in / for a folder"
        )
    if suffix == ".mrc" and encoding.dtype == "uint8":
        raise ValueError("MRC has no unsigned bytes: use `dtype='uint16'`, or another format")
    is_converted = encoding.is_integer or suffix == ".mrc"
    return (Converted if is_converted else Outputs)(path, path.stem, encoding)


class Outputs:
    """For a volume in one file."""

    copies = 1  # of the volume that are on the disk at once

    def __init__(
        self, volume: Path, stem: str, encoding: Encoding, files: list[Path] | None = None
    ) -> None:
        self.files, self.encoding = files or [volume], encoding
        self.volume, self.partial = volume, volume.with_name(f"{volume.name}.partial")
        # If out.json belongs to out.tif, or to someone else, then out.h5 gets out.h5.json.
        usual, longer = volume.with_name(f"{stem}.json"), volume.with_name(f"{volume.name}.json")
        if owner := _report_in(usual).get("output"):
            is_there = (volume.parent / owner).exists() or _NUMBER.search(owner)
            taken = owner != volume.name and bool(is_there)
        else:
            taken = usual.exists() and not self.exists()
        stem = volume.name if taken or _report_in(longer) else stem
        ends = ".png", ".json", ".lam.png"
        self.preview, self.report, self.curve = (volume.with_name(stem + end) for end in ends)

    @property
    def stored_as(self) -> str:
        """The format in which slices are kept until all are done."""
        return containers.suffix_of(self.volume) if self.copies == 1 else ".npy"

    @property
    def paths(self) -> list[Path]:
        return [*self.files, self.preview, self.report, self.curve]

    def exists(self) -> bool:
        return any(file.exists() for file in self.files)

    def is_whole(self, voxels: int) -> bool:
        sizes = [file.stat().st_size if file.exists() else 0 for file in self.files]
        return min(sizes) * len(sizes) >= self.encoding.voxel.itemsize * voxels

    def remove_volume(self) -> None:
        for file in self.files:
            file.unlink(missing_ok=True)

    def draft_volume(self, store: Store, voxel: VoxelSize, encoding: Encoding) -> None:
        """Whatever takes long is done before any earlier output is removed."""

    def install_volume(self, store: Store, voxel: VoxelSize, encoding: Encoding) -> None:
        (store.volume if self.copies == 1 else store.draft).replace(self.volume)

    def _is_in_the_way(self, path: Path) -> bool:
        return path.is_dir()

    def earlier_report(self) -> dict[str, Any]:
        report = _report_in(self.report)
        return report if self.exists() and report.get("output") == self.volume.name else {}

    def check(self, inputs: list[Path], replace: bool) -> None:
        """Refuse now whatever would fail, or lose a file, after the work is done."""
        for path in filter(Path.exists, self.paths):
            is_input = any(path.samefile(source) or path in source.parents for source in inputs)
            if self._is_in_the_way(path) or is_input:
                raise ValueError(f"{path} is an input or a folder: choose another output")
            if not replace:
                raise ValueError(f"{path} exists: choose another output, or add `overwrite=True`")

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Make sure that the folder can be written, and that no other run is writing here."""
        try:
            tempfile.TemporaryFile(dir=self.volume.parent).close()
        except OSError as error:
            raise ValueError(
                f"cannot write in {self.volume.parent} ({error.strerror}): choose another folder"
            ) from error
        lock = filelock.FileLock(path := self.volume.with_name(f".{self.volume.name}.lock"))
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(
                f"another run is writing {self.volume}: wait for it, or stop it"
            ) from None
        except (NotImplementedError, OSError):
            pass  # some cluster file systems have no locks
        try:
            yield
        finally:
            if os.name == "nt":  # where an open file cannot be removed
                lock.release()
            path.unlink(missing_ok=True)
            lock.release()


class Converted(Outputs):
    """For a file that is copied out of the store, which keeps its volume."""

    copies = 2

    def draft_volume(self, store: Store, voxel: VoxelSize, encoding: Encoding) -> None:
        suffix, shape, figures = containers.suffix_of(self.volume), tuple(store.job["shape"]), []
        offset = containers.create(store.draft, suffix, shape, voxel, encoding)
        with store.draft.open("r+b") as stream:
            stream.seek(offset)
            for index in range(shape[0]):
                stream.write((image := encoding.encoded(store.image(index))).tobytes())
                if suffix == ".mrc" and index in store.finished:
                    moments = image.mean(dtype=float), image.var(dtype=float)
                    figures.append((image.min(), image.max(), *moments))
            stream.flush()
            os.fsync(stream.fileno())
        if figures:
            least, most, means, variances = np.array(figures, float).T
            deviation = np.sqrt(variances.mean() + means.var())
            containers.finish_mrc(store.draft, least.min(), most.max(), means.mean(), deviation)


class Pyramid(Outputs):
    """For an OME-Zarr folder. Only another Zarr is ever replaced."""

    copies = 3  # the pyramid adds up to a third

    def is_whole(self, voxels: int) -> bool:
        return ome_zarr.is_zarr(self.volume)

    def _is_in_the_way(self, path: Path) -> bool:
        return path.is_dir() and not (path == self.volume and ome_zarr.is_zarr(path))

    def remove_volume(self) -> None:
        if self.volume.is_symlink() or not self.volume.is_dir():
            self.volume.unlink(missing_ok=True)
        else:  # in one step, so that no half of it is ever left under its name
            self.volume.replace(self.partial / Store.REPLACED)

    def draft_volume(self, store: Store, voxel: VoxelSize, encoding: Encoding) -> None:
        def image(index: int) -> np.ndarray:
            return encoding.encoded(store.image(index))

        ome_zarr.write(store.draft, image, tuple(store.job["shape"]), voxel, encoding)


class Series(Outputs):
    """For a TIFF file for each slice. They are copied out of the store, which keeps its volume."""

    copies = 2

    def __init__(
        self, name: Path, pattern: Path, stem: str, encoding: Encoding, rows: Sequence[int]
    ) -> None:
        def numbered(row: int) -> Path:
            return pattern.with_name(_NUMBER.sub(lambda match: match[0] % row, pattern.name))

        if pattern.parent.is_file():
            raise ValueError(f"{pattern.parent} is a file, not a folder: choose another output")
        super().__init__(name, stem, encoding, [numbered(row) for row in rows])

    def install_volume(self, store: Store, voxel: VoxelSize, encoding: Encoding) -> None:
        self.files[0].parent.mkdir(exist_ok=True)
        for index, file in enumerate(self.files):
            image = encoding.encoded(store.image(index))
            containers.write_tiff(store.draft, image, voxel, encoding)
            shutil.move(store.draft, file)


def _report_in(path: Path) -> dict[str, Any]:
    try:
        report = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return report if isinstance(report, dict) and "sr3gpu" in report else {}
