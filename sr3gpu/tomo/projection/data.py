"""Projections with their projector and weights, and parts or coarser copies of them.

Halving the detector halves the misfit of a given object, and halving the grid halves its total
variation, so λ means the same at every resolution.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends import backend_for, to_host
from sr3gpu.tomo.geometry import Geometry, VectorGeometry
from sr3gpu.tomo.projection.projector import Projector

_FEWEST_DETECTORS = 64  # that are worth halving


def uniform_bounds(bounds: tuple[Any, Any] | None) -> tuple[Any, Any] | None:
    """None if they are arrays, which fit neither a coarser grid nor a part of the volume."""
    varies = bounds is not None and any(getattr(side, "ndim", 0) for side in bounds)
    return None if varies else bounds


def binned(data: Array, weights: Array | None, factors: Shape) -> tuple[Array, Array | None]:
    """Weighted means of blocks, with those lengths along the last axes. The rest is dropped."""
    backend = backend_for(data)

    def means(array: Array) -> Array:
        for axis, factor in enumerate(factors, array.ndim - len(factors)):
            if factor > 1:
                end = array.shape[axis] // factor * factor
                cuts = (slice(k, end, factor) for k in range(factor))
                first, *others = (array[(slice(None),) * axis + (cut, ...)] for cut in cuts)
                array = sum(others, first) / factor
        return array

    if weights is None:
        return means(data), None
    totals = means(weights)
    return means(weights * data) / backend.xp.where(totals > 0, totals, backend.scalar(1)), totals


@dataclass(frozen=True)
class ProjectionData:
    projector: Projector
    sinogram: Array
    weights: Array | None

    @property
    def arrays(self) -> tuple[Array, Array | None]:
        return self.sinogram, self.weights

    def row(self, place: int) -> tuple[Array, Array | None]:
        """The values and weights of one row of a stack, or of a sinogram's only one."""
        index = (slice(None), place) if self.sinogram.ndim == 3 else ...
        return self.sinogram[index], None if self.weights is None else self.weights[index]

    def no_wider_than(self, pixels: float) -> "ProjectionData":
        A = self.projector
        if max(A.in_shape[-2:]) <= pixels or A.geometry.detectors < _FEWEST_DETECTORS:
            return self
        return self.halved().no_wider_than(pixels)

    def with_fourier_projector(self) -> "ProjectionData":
        """Where there is one and it is the quicker. It is nearly Joseph's."""
        geometry = self.projector.geometry.changed(use_fourier_projector=True)
        return ProjectionData(Projector(geometry, *self.projector.grid), *self.arrays)

    def halved(self) -> "ProjectionData":
        A, geometry = self.projector, self.projector.geometry
        coarse = Projector(geometry.halved(), geometry.halved_shape(A.in_shape), 2 * A.pixel_size)
        factors = tuple(1 + (n < m) for n, m in zip(coarse.out_shape, A.out_shape, strict=True))
        return ProjectionData(coarse, *binned(*self.arrays, factors))

    def views(self, chosen: np.ndarray) -> "ProjectionData":
        backend, A = backend_for(self.sinogram), self.projector
        index = backend.indices(chosen)
        arrays = (a if a is None else backend.xp.take(a, index, axis=0) for a in self.arrays)
        return ProjectionData(Projector(A.geometry.of_views(chosen), *A.grid), *arrays)

    def slices(self, chosen: int | range) -> "ProjectionData":
        """One slice of a planar stack as an image, or several as a thinner volume."""
        at_slice = self.projector.geometry.middle_row().at_slice
        if isinstance(chosen, int):
            return self._part(at_slice(chosen), (), chosen)
        return self._part(at_slice(chosen.start), (len(chosen),), slice(chosen.start, chosen.stop))

    def around(self, slices: range, occupied: range | None = None) -> "ProjectionData":
        """The rows that see those slices, and the slices of the object that those rows see. If it
        has `occupied` others than the volume's, they may lie beyond its ends."""
        geometry, grid = self.projector.geometry, self.projector.grid
        assert isinstance(geometry, VectorGeometry)
        rows, slices = geometry.reach(slices, occupied or range(grid.shape[0]), grid)
        part = geometry.of_rows(rows).about_slices(slices, grid)
        return self._part(part, (len(slices),), slice(rows.start, rows.stop))

    def _part(self, geometry: Geometry, height: Shape, rows: int | slice) -> "ProjectionData":
        (shape, pixel_size), contiguous = self.projector.grid, backend_for(self.sinogram).contiguous
        arrays = (each if each is None else contiguous(each[:, rows, :]) for each in self.arrays)
        return ProjectionData(Projector(geometry, (*height, *shape[1:]), pixel_size), *arrays)

    def on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """The sinogram, in float64, and the roots of its weights."""
        data = to_host(self.sinogram).astype(float)
        return data, np.ones_like(data) if self.weights is None else np.sqrt(to_host(self.weights))

    def weighted(self, residual: Array) -> Array:
        """Scaled so that its sum of squares is the misfit."""
        if self.weights is None:
            return residual
        return backend_for(residual).xp.sqrt(self.weights) * residual
