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

from sr3gpu.tomo.io import PathLike
from sr3gpu.tomo.volume import containers
from sr3gpu.tomo.volume.containers import SUFFIXES, VOXEL
from sr3gpu.tomo.volume.store import Store

_NUMBER = re.compile(r"%0?\d*d")
_IN_A_FOLDER = "slice_%05d.tif"


def outputs_for(given: PathLike, rows: Sequence[int]) -> "Outputs":
    """`rows` are the scan's numbers for the slices."""
    text, path = os.fspath(given), Path(given).expanduser()
    if text.endswith(("/", os.sep)) or (path.is_dir() and path.suffix.lower() not in SUFFIXES):
        folder = path if path.name not in ("", "..") else path.resolve()
        return Series(folder, folder / _IN_A_FOLDER, folder.name, rows)
    if numbers := _NUMBER.findall(path.name):
        if len(numbers) > 1 or path.suffix.lower() not in (".tif", ".tiff"):
            raise ValueError(f"{path} is no name for a series: write it like slice_%04d.tif")
        return Series(path, path, _NUMBER.sub("", path.stem).strip("_-. ") or "slices", rows)
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(
            f"{path} has no known format: end its name in .tif, .h5 or .npy, or in / for a folder"
        )
    return Outputs(path, path.stem)


class Outputs:
    """For a volume in one file."""

    copies = 1  # of the volume that are on the disk at once

    def __init__(self, volume: Path, stem: str, files: list[Path] | None = None) -> None:
        self.files = files or [volume]
        self.volume, self.partial = volume, volume.with_name(f"{volume.name}.partial")
        # If out.json belongs to out.tif, or to someone else, then out.h5 gets out.h5.json.
        usual, longer = volume.with_name(f"{stem}.json"), volume.with_name(f"{volume.name}.json")
        if owner := _report_in(usual).get("output"):
            is_there = (volume.parent / owner).exists() or _NUMBER.search(owner)
            taken = owner != volume.name and bool(is_there)
        else:
            taken = usual.exists() and not self.exists()
        stem = volume.name if taken or _report_in(longer) else stem
        self.preview, self.report, self.curve = (
            volume.with_name(stem + end) for end in (".png", ".json", ".lam.png")
        )

    @property
    def paths(self) -> list[Path]:
        return [*self.files, self.preview, self.report, self.curve]

    def exists(self) -> bool:
        return any(file.exists() for file in self.files)

    def is_whole(self, voxels: int) -> bool:
        sizes = [file.stat().st_size if file.exists() else 0 for file in self.files]
        return min(sizes) * len(sizes) >= VOXEL.itemsize * voxels

    def remove_volume(self) -> None:
        for file in self.files:
            file.unlink(missing_ok=True)

    def install_volume(self, store: Store, voxel: containers.VoxelSize) -> None:
        store.volume.replace(self.volume)

    def earlier_report(self) -> dict[str, Any]:
        report = _report_in(self.report)
        return report if self.exists() and report.get("output") == self.volume.name else {}

    def check(self, inputs: list[Path], replace: bool) -> None:
        """Refuse now whatever would fail, or lose a file, after the work is done."""
        for path in filter(Path.exists, self.paths):
            if path.is_dir() or any(path.samefile(source) for source in inputs):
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


class Series(Outputs):
    """For a TIFF file for each slice. They are copied out of the store, which keeps its volume."""

    copies = 2

    def __init__(self, name: Path, pattern: Path, stem: str, rows: Sequence[int]) -> None:
        def numbered(row: int) -> Path:
            return pattern.with_name(_NUMBER.sub(lambda match: match[0] % row, pattern.name))

        if pattern.parent.is_file():
            raise ValueError(f"{pattern.parent} is a file, not a folder: choose another output")
        super().__init__(name, stem, [numbered(row) for row in rows])

    def install_volume(self, store: Store, voxel: containers.VoxelSize) -> None:
        self.files[0].parent.mkdir(exist_ok=True)
        for index, file in enumerate(self.files):
            containers.write_tiff(draft := store.folder / "slice.draft", store.image(index), voxel)
            shutil.move(draft, file)


def _report_in(path: Path) -> dict[str, Any]:
    try:
        report = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return report if isinstance(report, dict) and "sr3gpu" in report else {}
