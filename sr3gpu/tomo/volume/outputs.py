"""The names of a reconstruction's files, and the care not to lose anyone else's."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from sr3gpu.tomo.volume.containers import SUFFIXES


class Outputs:
    def __init__(self, volume: Path) -> None:
        if volume.suffix.lower() not in SUFFIXES:
            raise ValueError(f"{volume} has no known format: end its name in .tif, .h5 or .npy")
        self.volume, self.partial = volume, volume.with_name(f"{volume.name}.partial")
        # If out.json belongs to out.tif, or to someone else, then out.h5 gets out.h5.json.
        usual, longer = volume.with_suffix(".json"), volume.with_name(f"{volume.name}.json")
        if owner := _report_in(usual).get("output"):
            taken = owner != volume.name and (volume.parent / owner).exists()
        else:
            taken = usual.exists() and not volume.exists()
        stem = volume.name if taken or _report_in(longer) else volume.stem
        self.preview, self.report, self.curve = (
            volume.with_name(stem + end) for end in (".png", ".json", ".lam.png")
        )

    @property
    def paths(self) -> list[Path]:
        return [self.volume, self.preview, self.report, self.curve]

    def earlier_report(self) -> dict[str, Any]:
        report = _report_in(self.report)
        return report if self.volume.exists() and report.get("output") == self.volume.name else {}

    def check(self, inputs: list[Path], replace: bool) -> None:
        """Refuse now whatever would fail, or lose a file, after the work is done."""
        for path in filter(Path.exists, self.paths):
            if path.is_dir() or any(path.samefile(source) for source in inputs):
                raise ValueError(f"{path} is an input or a folder: choose another output")
            if not replace:
                raise ValueError(f"{path} exists: choose another output, or add --overwrite")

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


def _report_in(path: Path) -> dict[str, Any]:
    try:
        report = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return report if isinstance(report, dict) and "sr3gpu" in report else {}
