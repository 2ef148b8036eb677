"""NumPy's .npy and .npz files."""

import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from sr3gpu.tomo.io.contents import Angles, Contents, angle_unit
from sr3gpu.tomo.io.frames import Frames, InMemory, Layout, ScanError

_ROLES = {"flats": "flat|white|bright", "darks": "dark", "angles": "angle|theta"}


def mapped(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ScanError(
            f"{path} is truncated or holds no plain array ({error}): save it again"
        ) from error


class NpyFile(Frames):
    def __init__(self, path: Path, transposed: bool = False, is_frame: bool = False) -> None:
        array = mapped(path)
        self._path, self._layout = path, Layout(array.shape, transposed, is_frame)
        self._layout.check(array.dtype, path)
        self.shape, self.dtype = self._layout.shape, array.dtype

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._layout.read(mapped(self._path), frames, rows)


def members(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an .npz file, which cannot be read in parts."""
    try:
        with path.open("rb") as stream, np.load(stream) as archive:
            return {name: np.asarray(archive[name]) for name in archive.files}
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ScanError(
            f"{path} is truncated or holds no plain arrays ({error}): save it again"
        ) from error


def read_archive(path: Path, name: str | None, transposed: bool) -> Contents:
    """Flats, darks and angles are told by their names."""
    arrays = members(path)
    others = [key for key in arrays if key != name]
    matches = {k: [key for key in others if re.search(w, key.lower())] for k, w in _ROLES.items()}
    roles = {role: keys[0] for role, keys in matches.items() if len(keys) == 1}
    stacks = [key for key in arrays if arrays[key].ndim in (2, 3) and key not in roles.values()]
    if (name := name or (stacks[0] if len(stacks) == 1 else None)) not in arrays:
        raise ScanError(f"name the projections in {path} with `dataset` ({', '.join(arrays)})")
    frames = InMemory(arrays[name], Layout(arrays[name].shape, transposed), name)
    contents = Contents("NumPy archive", frames, [path], notes=[f"projections from {name}"])
    for role, key in roles.items():
        contents.notes.append(f"{role} from {key}")
        if role == "angles":
            contents.angles = Angles(np.ravel(arrays[key]).astype(float), angle_unit(key), key)
        else:
            setattr(contents, role, InMemory.calibration(arrays[key], frames.shape[1], key))
    return contents
