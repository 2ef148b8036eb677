"""Projections with their projector and weights, and parts or coarser copies of them.

Halving the detector halves the misfit of a given object, and halving the grid halves its total
variation, so λ means the same at every resolution.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends import backend_for, to_host
from sr3gpu.tomo.geometry import VectorGeometry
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
        A = self.projector
        return ProjectionData(
            Projector(A.geometry.changed(use_fourier_projector=True), *A.grid), *self.arrays
        )

    def halved(self) -> "ProjectionData":
        A, geometry = self.projector, self.projector.geometry
        coarse = Projector(geometry.halved(), geometry.halved_shape(A.in_shape), 2 * A.pixel_size)
        factors = tuple(
            1 + (new < old) for new, old in zip(coarse.out_shape, A.out_shape, strict=True)
        )
        return ProjectionData(coarse, *binned(*self.arrays, factors))

    def views(self, chosen: np.ndarray) -> "ProjectionData":
        backend, A = backend_for(self.sinogram), self.projector
        index, geometry = backend.indices(chosen), A.geometry.of_views(chosen)
        return ProjectionData(
            Projector(geometry, A.in_shape, A.pixel_size),
            backend.xp.take(self.sinogram, index, axis=0),
            None if self.weights is None else backend.xp.take(self.weights, index, axis=0),
        )

    def slices(self, chosen: int | range) -> "ProjectionData":
        """One slice of a volume as an image, or several as a thinner volume, with their data."""
        backend, A = backend_for(self.sinogram), self.projector
        slices = range(chosen, chosen + 1) if isinstance(chosen, int) else chosen
        rows = A.geometry.rows_for(slices, A.grid)
        index = rows.start if isinstance(chosen, int) else slice(rows.start, rows.stop)
        sinogram, weights = (
            None if array is None else backend.contiguous(array[:, index, :])
            for array in self.arrays
        )
        shape = A.in_shape[1:] if isinstance(chosen, int) else (len(slices), *A.in_shape[1:])
        part = Projector(A.geometry.of_slices(slices, A.grid), shape, A.pixel_size)
        return ProjectionData(part, sinogram, weights)

    def around(self, slices: range, occupied: range | None = None) -> "ProjectionData":
        """The rows that see those slices, and the slices of the object that those rows see. If it
        has `occupied` others than the volume's, they may lie beyond its ends."""
        backend, A, geometry = backend_for(self.sinogram), self.projector, self.projector.geometry
        assert isinstance(geometry, VectorGeometry)
        rows, slices = geometry.reach(slices, occupied or range(A.in_shape[0]), A.grid)
        data, weights = (
            None if array is None else backend.contiguous(array[:, rows.start : rows.stop, :])
            for array in self.arrays
        )
        part = geometry.of_rows(rows).about_slices(slices, A.grid)
        shape = len(slices), *A.in_shape[1:]
        return ProjectionData(Projector(part, shape, A.pixel_size), data, weights)

    def on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """The sinogram, in float64, and the roots of its weights."""
        data = to_host(self.sinogram).astype(float)
        return data, np.ones_like(data) if self.weights is None else np.sqrt(to_host(self.weights))

    def weighted(self, residual: Array) -> Array:
        """Scaled so that its sum of squares is the misfit."""
        if self.weights is None:
            return residual
        return backend_for(residual).xp.sqrt(self.weights) * residual
