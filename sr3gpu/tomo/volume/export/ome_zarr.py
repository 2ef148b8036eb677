"""OME-Zarr with a pyramid, in version 0.4 of that format, which the most viewers read."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu._types import Shape
from sr3gpu.tomo.volume.containers import VoxelSize
from sr3gpu.tomo.volume.export.window import Encoding

_SMALLEST = 64  # voxels on the longest side, at which the pyramid ends
_CHUNK, _BAND_BYTES = (32, 256, 256), 2**26  # the second bounds the slices of a chunk in memory
_BLOSC: dict[str, Any] = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def write(
    path: Path,
    image: Callable[[int], np.ndarray],
    shape: Shape,
    voxel: VoxelSize,
    encoding: Encoding,
) -> None:
    """`image` gives each slice, encoded. Each level holds the means of blocks of the one before."""
    import zarr

    group = zarr.open_group(path, mode="w", zarr_format=2)
    height = max(min(_CHUNK[0], _BAND_BYTES // (4 * shape[1] * shape[2])), 1)

    def level(number: int, shape: Shape) -> Any:
        return group.create_array(
            str(number),
            shape=shape,
            dtype=encoding.voxel,
            chunks=tuple(map(min, shape, (height, *_CHUNK[1:]))),
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors=_BLOSC,
            fill_value=0,
        )

    finer, sides = level(0, shape), np.array(voxel.micrometres or voxel.sides)
    for first in range(0, shape[0], height):
        band = range(first, min(first + height, shape[0]))
        finer[first : band.stop] = np.stack([image(index) for index in band])
    scales = [sides]
    while min(finer.shape[1:]) > 1 and (len(scales) == 1 or max(finer.shape) > _SMALLEST):
        # Slices that are thicker than their pixels wait for those to catch up.
        depth = 1 + int(finer.shape[0] > 1 and scales[-1][0] < 2 * scales[-1][1])
        coarser = level(len(scales), (finer.shape[0] // depth, *(n // 2 for n in finer.shape[1:])))
        _fill(coarser, finer, depth, height)
        finer = coarser
        scales.append(scales[-1] * [depth, 2, 2])
    group.attrs["multiscales"] = [_multiscales(scales, voxel.micrometres is not None)]
    if encoding.window:
        group.attrs["sr3gpu"] = {"window": list(encoding.window)}


def _fill(coarser: Any, finer: Any, depth: int, height: int) -> None:
    slices, rows, columns = coarser.shape
    for first in range(0, slices, height):
        end = min(first + height, slices)
        band = finer[depth * first : depth * end, : 2 * rows, : 2 * columns]
        means = band.reshape(-1, depth, rows, 2, columns, 2).mean(axis=(1, 3, 5), dtype=np.float32)
        means = np.rint(means) if band.dtype.kind == "u" else means
        coarser[first:end] = means.astype(band.dtype)


def _multiscales(scales: list[np.ndarray], has_unit: bool) -> dict[str, Any]:
    unit = {"unit": "micrometer"} if has_unit else {}
    datasets = [
        {
            "path": str(number),
            "coordinateTransformations": [
                {"type": "scale", "scale": scale.tolist()},
                {"type": "translation", "translation": ((scale - scales[0]) / 2).tolist()},
            ],
        }
        for number, scale in enumerate(scales)
    ]
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
    return {"version": "0.4", "name": "volume", "type": "mean", "axes": axes, "datasets": datasets}
