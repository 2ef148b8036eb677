"""A back end's maps for an image or a slab. Slices share their rays, unless the axis leans."""

from collections.abc import Callable

from sr3gpu._types import Map, Shape
from sr3gpu.backends import Backend, slabs
from sr3gpu.backends.rays import Rays
from sr3gpu.tomo.geometry import Geometry

RaysOf = Callable[[Geometry], Rays]


def projector(backend: Backend, geometry: Geometry, shape: Shape, rays_of: RaysOf) -> Map:
    if len(shape) == 2:
        return backend.projector(rays_of(geometry))
    if not geometry._slope:
        return backend.slab_projector(rays_of(geometry), shape[0])
    each = [backend.projector(rays_of(geometry._row(row))) for row in range(shape[0])]
    return slabs.project_each(backend, each, geometry._data_shape(shape[1:]))


def backprojector(backend: Backend, geometry: Geometry, shape: Shape, rays_of: RaysOf) -> Map:
    if len(shape) == 2:
        return backend.backprojector(rays_of(geometry))
    if not geometry._slope:
        return backend.slab_backprojector(rays_of(geometry), shape[0])
    each = [backend.backprojector(rays_of(geometry._row(row))) for row in range(shape[0])]
    return slabs.backproject_each(backend, each, shape[1:])
