"""A volume in the making, which survives a crash at any moment.

``OUT.partial/`` holds ``job.json``, the volume under a name that no viewer opens, and
``journal.jsonl``. A slice is flushed to disk before its line, with a checksum, joins the journal.
``fit.npz`` holds the residual of the slice that fits worst so far. For a cone beam that is solved
in slabs, ``coarse.npz`` holds the whole volume at a lower resolution.
"""

import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu.tomo.checking.fit import Fit, threshold_ratio
from sr3gpu.tomo.volume import containers
from sr3gpu.tomo.volume.containers import VOXEL, VoxelSize

FORMAT_VERSION = 6


class Store:
    """The files of one volume in the making.

    Attributes:
        job: What was asked for and decided, as given to `begin`.
        finished: The facts of each finished slice, by its place in the volume.
    """

    REPLACED = "replaced.draft"  # an earlier output that is a folder, on its way out

    def __init__(self, folder: Path) -> None:
        self.folder, self.volume = folder, folder / "volume.incomplete"
        self.draft = folder / "slice.draft"  # of a converted output
        self._job_file, self._journal = folder / "job.json", folder / "journal.jsonl"
        self._fit_file, self._worst = folder / "fit.npz", -1.0
        self.job: dict[str, Any] = {}
        self.finished: dict[int, dict[str, Any]] = {}

    def exists(self) -> bool:
        return self._job_file.exists() and self.volume.exists()

    def awaits_retry(self) -> bool:
        """Whether the volume was published with failed rows, which leaves its journal here."""
        return self._job_file.exists() and not self.volume.exists()

    def begin(
        self, job: dict[str, Any], suffix: str, shape: tuple[int, int, int], voxel: VoxelSize
    ) -> None:
        self.remove()
        self.folder.mkdir(exist_ok=True)
        offset = containers.create(self.volume, suffix, shape, voxel)
        self.job = {"format_version": FORMAT_VERSION, **job, "shape": list(shape), "offset": offset}
        _write(self.volume, b"", "r+b")
        _write(self._journal, b"", "wb")
        _write(draft := self.folder / "job.draft", json.dumps(self.job).encode(), "wb")
        draft.replace(self._job_file)

    def reopen(self) -> None:
        try:
            self.job = json.loads(self._job_file.read_bytes())
            version = self.job["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._job_file} is damaged: start again, with `overwrite=True`"
            ) from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"{self.folder} has format version {version}: resume it with a newer sr3gpu"
            )

    def recover(self) -> None:
        """Find the whole slices. A torn line or a wrong checksum only means redoing one."""
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else []:
            try:
                facts = json.loads(line)
                if zlib.crc32(self._bytes(facts["index"])) == facts["crc32"]:
                    self.finished[facts["index"]] = facts
            except (ValueError, KeyError, TypeError):
                continue
        if worst := self.finished.get(self.worst_fit().get("index", -1), {}).get("fit"):
            self._worst = threshold_ratio(worst)

    def save(self, index: int, image: np.ndarray, facts: dict[str, Any]) -> None:
        facts = {"index": index, "crc32": self.write(index, image), **facts}
        _write(self._journal, f"\n{json.dumps(facts)}".encode(), "ab")
        self.finished[index] = facts

    def keep_if_worst(self, index: int, fit: Fit) -> None:
        if fit.max_threshold_ratio > self._worst:
            profiles = {name: getattr(fit, name) for name in ("residual", "by_view", "by_column")}
            _save_arrays(self._fit_file, index=index, **profiles)
            self._worst = fit.max_threshold_ratio

    def worst_fit(self) -> dict[str, Any]:
        """Its index and profiles. They are only for show, so a torn file is none."""
        return _arrays_in(self._fit_file)

    def coarse_volume(self, solve: Callable[[], np.ndarray]) -> np.ndarray:
        """It is solved for once, unless its file is torn, which the archive's checksum shows."""
        if "volume" not in (saved := _arrays_in(path := self.folder / "coarse.npz")):
            _save_arrays(path, **(saved := {"volume": solve()}))
        return saved["volume"]

    def write(self, index: int, image: np.ndarray) -> int:
        data = np.ascontiguousarray(image, VOXEL).data.cast("B")
        _write(self.volume, data, "r+b", self.job["offset"] + index * len(data))
        return zlib.crc32(data)

    def image(self, index: int) -> np.ndarray:
        return np.frombuffer(self._bytes(index), VOXEL).reshape(self.job["shape"][1:])

    def middle_line(self, index: int) -> np.ndarray:
        side = self.job["shape"][1]
        start = self.job["offset"] + (index * side + side // 2) * side * VOXEL.itemsize
        return np.fromfile(self.volume, VOXEL, side, offset=start)

    def remove_drafts(self) -> None:
        for path in (self.draft, self.folder / self.REPLACED):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def remove(self) -> None:
        self._job_file.unlink(missing_ok=True)
        self.remove_drafts()
        drafts = [f"{name}.draft" for name in ("coarse", "job", "fit")]
        kept = self.volume.name, self._journal.name, self._fit_file.name, "coarse.npz"
        for name in (*kept, *drafts, "preview.png", "curve.png", "report.json"):
            (self.folder / name).unlink(missing_ok=True)
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def check_disk(self, slices: int, size: int) -> None:
        needed, free = slices * size**2 * VOXEL.itemsize, shutil.disk_usage(self.folder.parent).free
        if needed > free:
            raise ValueError(
                f"the output needs {needed / 2**30:,.2f} GiB, and {self.folder.parent} has "
                f"{free / 2**30:.2f} GiB free: make room, or choose another folder"
            )

    def _bytes(self, index: int) -> bytes:
        length = VOXEL.itemsize * self.job["shape"][1] * self.job["shape"][2]
        with self.volume.open("rb") as stream:
            stream.seek(self.job["offset"] + index * length)
            return stream.read(length)


def _save_arrays(path: Path, **arrays: Any) -> None:
    with (draft := path.with_suffix(".draft")).open("wb") as stream:
        np.savez(stream, **arrays)
    draft.replace(path)


def _arrays_in(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream, np.load(stream) as saved:
            return {name: saved[name][()] for name in saved.files}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return {}


def _write(path: Path, data: bytes | memoryview, mode: str, at: int | None = None) -> None:
    with path.open(mode) as stream:
        if at is not None:
            stream.seek(at)
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
