"""Data Exchange, the HDF5 layout of the Advanced Photon Source."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from sr3gpu.tomo.io.scan import Scan, ScanError


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise ScanError(
            f"{path} is not a whole, readable HDF5 file ({error}): copy it again"
        ) from error


@dataclass(frozen=True)
class _Dataset:
    path: Path
    name: str
    shape: tuple[int, int, int]

    def read(self, frames: slice, rows: slice) -> np.ndarray:
        with _opened(self.path) as file:
            return file[self.name][frames, rows]


def read(path: Path) -> Scan:
    with _opened(path) as file:
        for name in ("data", "data_white", "theta"):
            if f"exchange/{name}" not in file:
                raise ScanError(f"{path} has no /exchange/{name}, which a Data Exchange scan needs")
        stacks = {
            name: _Dataset(path, f"exchange/{name}", file["exchange"][name].shape)
            for name in ("data", "data_white", "data_dark")
            if name in file["exchange"]
        }
        theta = file["exchange/theta"]
        angles, in_radians = np.ravel(theta[()]), "rad" in str(theta.attrs.get("units", "")).lower()
    for name, stack in stacks.items():
        if len(stack.shape) != 3 or stack.shape[1:] != stacks["data"].shape[1:]:
            raise ScanError(f"/exchange/{name} has shape {stack.shape}, not (frame, row, detector)")
    if len(angles) != stacks["data"].shape[0]:
        raise ScanError(
            f"{path} has {len(angles)} angles for {stacks['data'].shape[0]} projections"
        )
    angles = angles if in_radians else np.deg2rad(angles)
    return Scan(path, angles, stacks["data"], stacks["data_white"], stacks.get("data_dark"))
