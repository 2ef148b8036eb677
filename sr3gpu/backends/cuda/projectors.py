"""Launch code for the projector pairs."""

import cupy
import numpy as np

from sr3gpu._types import Array, Map
from sr3gpu.backends.cuda.raw import blocks_for, launch
from sr3gpu.backends.records import ParallelRays


def _table(dtype: np.dtype, *columns: np.ndarray) -> Array:
    return cupy.asarray(np.ascontiguousarray(np.stack(columns, axis=-1), dtype))


def projector(rays: ParallelRays, dtype: np.dtype) -> Map:
    table = _table(dtype, *rays.crossings(), rays.length)
    transposed = cupy.empty(rays.image_shape[::-1], dtype)

    def project(image: Array, out: Array) -> Array:
        cupy.copyto(transposed, image.T)
        args = out.size, rays.detectors, table, *rays.image_shape, image, transposed, out
        launch("parallel_beam.cu", "project_parallel", dtype, blocks_for(out.size), *args)
        return out

    return project


def backprojector(rays: ParallelRays, dtype: np.dtype) -> Map:
    slope, reach = rays.length / rays.half_width, rays.reach
    table = _table(dtype, rays.origin, rays.row_step, rays.column_step, slope, rays.length)

    def backproject(sinogram: Array, out: Array) -> Array:
        args = out.size, out.shape[1], table, *rays.sinogram_shape, reach, sinogram, out
        launch("parallel_beam.cu", "backproject_parallel", dtype, blocks_for(out.size), *args)
        return out

    return backproject
