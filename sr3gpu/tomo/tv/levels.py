"""A scan at a lower resolution, or with fewer views.

Halving the detector halves the misfit of a given object, and halving the grid halves its total
variation, so λ means the same at every level.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for, to_host
from sr3gpu.tomo.projection.projector import Projector

_FEWEST_DETECTORS = 64  # that are worth halving


def uniform_bounds(bounds: tuple[Any, Any] | None) -> tuple[Any, Any] | None:
    """None if they are arrays, which fit neither a coarser grid nor a part of the volume."""
    varies = bounds is not None and any(getattr(side, "ndim", 0) for side in bounds)
    return None if varies else bounds


@dataclass(frozen=True)
class Level:
    projector: Projector
    sinogram: Array
    weights: Array | None

    @property
    def data(self) -> tuple[Array, Array | None]:
        return self.sinogram, self.weights

    def no_wider_than(self, pixels: float) -> "Level":
        A = self.projector
        if max(A.in_shape[-2:]) <= pixels or A.geometry.detectors < _FEWEST_DETECTORS:
            return self
        return self.halved().no_wider_than(pixels)

    def halved(self) -> "Level":
        backend, geometry = backend_for(self.sinogram), self.projector.geometry
        end = geometry.detectors // 2 * 2

        def pair_means(array: Array) -> Array:
            return (array[..., 0:end:2] + array[..., 1:end:2]) / 2

        if self.weights is None:
            sinogram, weights = pair_means(self.sinogram), None
        else:
            weights = pair_means(self.weights)
            sinogram = pair_means(self.weights * self.sinogram) / backend.xp.where(
                weights > 0, weights, backend.scalar(1)
            )
        *slices, rows, columns = self.projector.in_shape
        shape = *slices, (rows + 1) // 2, (columns + 1) // 2
        return Level(
            Projector(geometry.halved(), shape, 2 * self.projector.pixel_size), sinogram, weights
        )

    def views(self, chosen: np.ndarray) -> "Level":
        backend, A = backend_for(self.sinogram), self.projector
        index = backend.xp.asarray(chosen, device=backend.device)
        geometry = A.geometry.of_views(chosen)
        return Level(
            Projector(geometry, A.in_shape, A.pixel_size),
            backend.xp.take(self.sinogram, index, axis=0),
            None if self.weights is None else backend.xp.take(self.weights, index, axis=0),
        )

    def slices(self, chosen: int | range) -> "Level":
        """One slice of a volume as an image, or several as a thinner volume, with their data."""
        backend, A = backend_for(self.sinogram), self.projector
        slices = range(chosen, chosen + 1) if isinstance(chosen, int) else chosen
        rows = A.geometry.rows_for(slices, A.grid)
        index = rows.start if isinstance(chosen, int) else slice(rows.start, rows.stop)
        sinogram, weights = (
            None if array is None else backend.contiguous(array[:, index, :]) for array in self.data
        )
        shape = A.in_shape[1:] if isinstance(chosen, int) else (len(slices), *A.in_shape[1:])
        part = Projector(A.geometry.of_slices(slices, A.grid), shape, A.pixel_size)
        return Level(part, sinogram, weights)

    def on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """The sinogram, in float64, and the roots of its weights."""
        data = to_host(self.sinogram).astype(float)
        return data, np.ones_like(data) if self.weights is None else np.sqrt(to_host(self.weights))

    def weighted(self, residual: Array) -> Array:
        """Scaled so that its sum of squares is the misfit."""
        if self.weights is None:
            return residual
        return backend_for(residual).xp.sqrt(self.weights) * residual
