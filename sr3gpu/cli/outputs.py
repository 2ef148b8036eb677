"""The files that a reconstruction leaves: all of them whole, or none."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu import plot

_SUFFIXES = (".tif", ".tiff", ".h5", ".hdf5", ".npy")


@dataclass(frozen=True)
class Outputs:
    volume: Path

    @property
    def paths(self) -> list[Path]:
        return [self.volume, self.volume.with_suffix(".png"), self.volume.with_suffix(".json")]

    def check(self, source: Path, overwrite: bool) -> None:
        """Refuse now whatever would fail, or lose a file, after the work is done."""
        if self.volume.suffix.lower() not in _SUFFIXES:
            raise ValueError(
                f"{self.volume} has no known format: end its name in .tif, .h5 or .npy"
            )
        for path in filter(Path.exists, self.paths):
            if path.samefile(source) or path.is_dir():
                raise ValueError(f"{path} is the input or a folder: choose another output")
            if not overwrite:
                raise ValueError(f"{path} exists: choose another output, or add --overwrite")
        try:
            tempfile.TemporaryFile(dir=self.volume.parent).close()
        except OSError as error:
            raise ValueError(
                f"cannot write in {self.volume.parent} ({error.strerror}): choose another folder"
            ) from error

    def write(self, volume: np.ndarray, title: str, report: dict[str, Any]) -> None:
        with tempfile.TemporaryDirectory(dir=self.volume.parent, prefix=".sr3gpu-") as folder:
            drafts = [Path(folder, path.name) for path in self.paths]
            _write_volume(drafts[0], volume)
            plot.reconstructions({title: volume[len(volume) // 2]}).savefig(drafts[1], dpi=110)
            drafts[2].write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
            for draft, path in zip(drafts, self.paths, strict=True):
                draft.replace(path)


def _write_volume(path: Path, volume: np.ndarray) -> None:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with path.open("wb") as stream:
            np.save(stream, volume)
    elif suffix in (".h5", ".hdf5"):
        import h5py

        with h5py.File(path, "w") as file:
            file["exchange/data"] = volume
    else:
        import tifffile

        tifffile.imwrite(path, volume, photometric="minisblack")
