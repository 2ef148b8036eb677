"""Empty output files. In each format the voxels are one plain block, so any slice can be written
in place, and a finished volume needs no second copy."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Shape
from sr3gpu.tomo.io.contents import millimetres
from sr3gpu.tomo.volume.export.window import Encoding

OME_TIFFS, ZARRS = (".ome.tif", ".ome.tiff"), (".ome.zarr", ".zarr")
SUFFIXES = (*OME_TIFFS, *ZARRS, ".tif", ".tiff", ".h5", ".hdf5", ".npy", ".mrc")
VOXEL = np.dtype("<f4")
_LARGEST_CLASSIC_TIFF = 2**32 - 2**26
_ANGSTROMS, _CENTIMETRES = 1e4, 1e-4  # in a micrometre
_FLOATS = Encoding()


class VoxelSize(NamedTuple):
    pixel_size: float
    row_pitch: float
    unit: str | None

    @property
    def sides(self) -> list[float]:
        """Along z, y and x."""
        return [self.row_pitch, self.pixel_size, self.pixel_size]

    @property
    def micrometres(self) -> list[float] | None:
        scale = millimetres(self.unit or "")
        return [float(f"{1e3 * scale * side:.12g}") for side in self.sides] if scale else None


def suffix_of(path: Path) -> str:
    """Or "" if it is none of `SUFFIXES`."""
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), "")


def create(
    path: Path, suffix: str, shape: Shape, voxel: VoxelSize, encoding: Encoding = _FLOATS
) -> int:
    """Make the file, and return where its voxels start."""
    if suffix == ".npy":
        return np.lib.format.open_memmap(path, "w+", encoding.voxel, shape).offset
    if suffix in (".h5", ".hdf5"):
        return _create_hdf5(path, shape, voxel, encoding)
    if suffix == ".mrc":
        return _create_mrc(path, shape, voxel, encoding)
    return _create_tiff(path, voxel, encoding, suffix in OME_TIFFS, shape=shape)


def write_tiff(path: Path, image: np.ndarray, voxel: VoxelSize, encoding: Encoding) -> None:
    _create_tiff(path, voxel, encoding, False, data=image, shape=image.shape)


def _create_tiff(
    path: Path, voxel: VoxelSize, encoding: Encoding, is_ome: bool, **content: Any
) -> int:
    import tifffile

    shape, micrometres = content["shape"], voxel.micrometres
    depth, width, _ = _CENTIMETRES * np.array(micrometres) if micrometres else voxel.sides
    axes = "ZYX"[-len(shape) :]
    if is_ome:
        content["metadata"] = {"axes": axes}
        for axis, side in zip("ZYX", micrometres or voxel.sides, strict=True):
            unit = "µm" if micrometres else "pixel"
            content["metadata"] |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": unit}
        if encoding.window:
            content["metadata"]["Description"] = "window={!r}:{!r}".format(*encoding.window)
    else:
        # ImageJ reads one description alone, and takes the depth in the unit of the resolution.
        unit = "cm" if micrometres else "pixel"
        keys: dict[str, Any] = {"spacing": f"{depth:.12g}", "unit": unit}
        if encoding.window:  # its calibration: a straight line
            keys |= {"cf": 0, "c0": encoding.window[0], "c1": encoding.step}
        content |= {
            # Without tifffile's own, it would read a volume of one slice back as an image.
            "metadata": {"axes": axes} if shape[:-2] == (1,) else None,
            "description": tifffile.imagej_description(shape, axes, **keys),
        }
    is_big = encoding.voxel.itemsize * math.prod(shape) > _LARGEST_CLASSIC_TIFF
    with tifffile.TiffWriter(path, bigtiff=is_big, byteorder="<", ome=is_ome) as file:
        place = file.write(
            **content,
            dtype=encoding.voxel,
            photometric="minisblack",
            resolution=(1 / width, 1 / width),
            resolutionunit="CENTIMETER" if micrometres else "NONE",
            returnoffset=True,
        )
    assert place is not None
    return place[0]


def _create_mrc(path: Path, shape: Shape, voxel: VoxelSize, encoding: Encoding) -> int:
    import mrcfile

    mode = mrcfile.utils.mode_from_dtype(encoding.voxel)
    with mrcfile.new_mmap(path, shape, mode, overwrite=True) as file:
        sides = _ANGSTROMS * np.array(voxel.micrometres) if voxel.micrometres else voxel.sides
        file.voxel_size = tuple(sides[::-1])
        if encoding.window:
            file.add_label("window={:.9g}:{:.9g}".format(*encoding.window))
        return int(file.header.nbytes + file.header.nsymbt)


def finish_mrc(path: Path, least: float, most: float, mean: float, deviation: float) -> None:
    """Viewers take their contrast from these."""
    import mrcfile

    with mrcfile.mmap(path, "r+") as file:
        header = file.header
        header.dmin, header.dmax, header.dmean, header.rms = least, most, mean, deviation


def _create_hdf5(path: Path, shape: Shape, voxel: VoxelSize, encoding: Encoding) -> int:
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(path, "w") as file:
        space, kind = h5py.h5s.create_simple(shape), h5py.h5t.py_create(encoding.voxel)
        group = file.create_group("exchange")
        volume = h5py.Dataset(h5py.h5d.create(group.id, b"data", kind, space, properties))
        volume.attrs.update(voxel._replace(unit=voxel.unit or "")._asdict(), axes="z:y:x")
        if voxel.micrometres:
            volume.attrs["element_size_um"] = voxel.micrometres  # the name that Fiji looks for
        if encoding.window:
            volume.attrs["window"] = encoding.window
        return int(volume.id.get_offset())
