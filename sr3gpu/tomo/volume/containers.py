"""Empty output files. In each format the voxels are one plain block, so any slice can be written
in place, and a finished volume needs no second copy."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sr3gpu.tomo.io.contents import millimetres

SUFFIXES = (".tif", ".tiff", ".h5", ".hdf5", ".npy")
VOXEL = np.dtype("<f4")
_LARGEST_CLASSIC_TIFF = 2**32 - 2**26


class VoxelSize(NamedTuple):
    pixel_size: float
    row_pitch: float
    unit: str | None


def create(path: Path, suffix: str, shape: tuple[int, int, int], voxel: VoxelSize) -> int:
    """Make the file, and return where its voxels start."""
    if suffix == ".npy":
        return np.lib.format.open_memmap(path, "w+", VOXEL, shape).offset
    if suffix in (".h5", ".hdf5"):
        return _create_hdf5(path, shape, voxel)
    return _create_tiff(path, voxel, shape=shape, dtype=VOXEL)


def write_tiff(path: Path, image: np.ndarray, voxel: VoxelSize) -> None:
    _create_tiff(path, voxel, data=image, shape=image.shape)


def _create_tiff(path: Path, voxel: VoxelSize, **content: Any) -> int:
    import tifffile

    shape, micrometres = content["shape"], _micrometres(voxel.pixel_size, voxel.unit)
    per_unit = 1e4 / micrometres if micrometres else 1 / voxel.pixel_size
    with tifffile.TiffWriter(
        path, bigtiff=VOXEL.itemsize * math.prod(shape) > _LARGEST_CLASSIC_TIFF, byteorder="<"
    ) as file:
        place = file.write(
            **content,
            photometric="minisblack",
            resolution=(per_unit, per_unit),
            resolutionunit="CENTIMETER" if micrometres else "NONE",
            metadata={"axes": "ZYX"[-len(shape) :], **voxel._asdict()},
            returnoffset=True,
        )
    assert place is not None
    return place[0]


def _micrometres(pixel_size: float, unit: str | None) -> float | None:
    scale = millimetres(unit or "")
    return scale and 1e3 * scale * pixel_size


def _create_hdf5(path: Path, shape: tuple[int, int, int], voxel: VoxelSize) -> int:
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(path, "w") as file:
        space, kind = h5py.h5s.create_simple(shape), h5py.h5t.py_create(VOXEL)
        volume = h5py.Dataset(
            h5py.h5d.create(file.create_group("exchange").id, b"data", kind, space, properties)
        )
        volume.attrs.update(voxel._replace(unit=voxel.unit or "")._asdict(), axes="z:y:x")
        sides = voxel.row_pitch, voxel.pixel_size, voxel.pixel_size
        if all(micrometres := [_micrometres(side, voxel.unit) for side in sides]):
            volume.attrs["element_size_um"] = micrometres  # the name that Fiji looks for
        return int(volume.id.get_offset())
