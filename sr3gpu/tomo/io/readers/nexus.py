"""NeXus files that mark each frame with an ``image_key``: NXtomo, and beamlines' own layouts."""

import h5py
import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import Contents, millimetres
from sr3gpu.tomo.io.frames import ScanError, Selection
from sr3gpu.tomo.io.readers import hdf5

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ALIGNMENT = -1  # in image_key_control: a return projection, which image_key calls ordinary


def read(file: h5py.File, name: str | None) -> Contents | None:
    """The scan whose frames are the named dataset, or the only one. None if there is no key."""
    datasets = dict(hdf5.walk(file))
    keys = [path for path in datasets if path.endswith("/image_key")]
    if not keys:
        return None
    name = "/" + name.lstrip("/") if name else _only_stack(file, datasets, keys)
    frames = hdf5.Dataset(file, name)
    entry, count = f"/{name.split('/')[1]}/", frames.shape[0]
    per_frame = [k for k, v in datasets.items() if k.startswith(entry) and v.shape == (count,)]
    if not (keys := [path for path in keys if path in per_frame]):
        return None

    # Several detectors may each have a key, so take the one that is named most like the frames.
    words = set(name.split("/"))
    key_path = max(keys, key=lambda path: (len(words & set(path.split("/"))), "instrument" in path))
    key = datasets[key_path][()]
    if f"{key_path}_control" in per_frame:
        key = np.where(datasets[f"{key_path}_control"][()] == _ALIGNMENT, _ALIGNMENT, key)
    views, flats, darks = (np.flatnonzero(key == kind) for kind in (_PROJECTION, _FLAT, _DARK))
    if not views.size:
        raise ScanError(f"{key_path} marks no frame as a projection: this is not a tomography scan")

    contents = Contents("NeXus", Selection(frames, views), frames.files)
    contents.flats = Selection(frames, flats) if flats.size else None
    contents.darks = Selection(frames, darks) if darks.size else None
    contents.flat_times = np.searchsorted(views, flats) - 0.5
    contents.notes.append(f"frames from {name}, sorted by {key_path}")
    for word in ("rotation_angle", "theta", "angle"):
        if named := [path for path in per_frame if word in path.rpartition("/")[2]]:
            group = name.rpartition("/")[0] + "/"
            contents.angles = hdf5.angles(file, max(named, key=lambda path: path.startswith(group)))
            contents.angles.values = contents.angles.values[views]
            break
    # The sample's pixel size allows for magnification, so it comes before the detector's.
    sizes = [path for path in datasets if path.startswith(entry) and path.endswith("/x_pixel_size")]
    if sizes:
        path = max(sizes, key=lambda path: "/sample/" in path)
        _add_pitch(contents, datasets[path], datasets.get(path.replace("/x_pixel_", "/y_pixel_")))
    return contents


def _only_size(pixel: h5py.Dataset) -> float | None:
    sizes = np.unique(pixel[()] if pixel.dtype.kind in "uif" else [])
    return float(sizes[0]) if len(sizes) == 1 and 0 < sizes[0] < np.inf else None


def _add_pitch(contents: Contents, pixel: h5py.Dataset, height: h5py.Dataset | None) -> None:
    if not (size := _only_size(pixel)):
        return
    if scale := millimetres(unit := hdf5.text(pixel, "units", "unit")):
        contents.spacing, contents.unit = scale * size, "mm"
        if height is not None and (size := _only_size(height)):
            scale = millimetres(hdf5.text(height, "units", "unit")) or scale
            contents.take_row_spacing(scale * size)
    else:
        _checks.warn(
            f"{pixel.name} has {f'the unknown unit {unit!r}' if unit else 'no unit'}, so lengths "
            "are in pixels unless `spacing` is given"
        )


def _only_stack(file: h5py.File, datasets: dict[str, h5py.Dataset], keys: list[str]) -> str:
    counts = {datasets[path].size for path in keys}
    # An entry links its frames into several groups, which are still the same scan.
    stacks = {
        (path.split("/")[1], found.shape): path
        for path, found in reversed(datasets.items())
        if found.ndim == 3 and len(found) in counts and found.shape[2] > 1
    }
    distinct = list(stacks.values())
    if len(distinct) == 1:
        return distinct[0]
    if distinct:
        raise ScanError(
            f"{file.filename} holds several scans: choose `dataset` {' or '.join(sorted(distinct))}"
        )
    raise ScanError(
        f"{file.filename} has an image_key but no frames to go with it: copy the files that it "
        "links to as well, or name them with `dataset`"
    )
