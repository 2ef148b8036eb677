"""A scan at half the resolution.

Halving the detector halves the misfit of a given object, and halving the grid halves its total
variation, so λ means the same at every level.
"""

from dataclasses import dataclass

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.tomo.projector import Projector


@dataclass(frozen=True)
class Level:
    projector: Projector
    sinogram: Array
    weights: Array

    def halved(self) -> "Level":
        backend, geometry = backend_for(self.sinogram), self.projector.geometry
        end = geometry.detectors // 2 * 2

        def pair_means(array: Array) -> Array:
            return (array[:, 0:end:2] + array[:, 1:end:2]) / 2

        weights = pair_means(self.weights)
        sinogram = pair_means(self.weights * self.sinogram) / backend.xp.where(
            weights > 0, weights, backend.scalar(1)
        )
        geometry = geometry._changed(
            detectors=end // 2, center=(geometry.center - 0.5) / 2, spacing=2 * geometry.spacing
        )
        shape = tuple((n + 1) // 2 for n in self.projector.in_shape)
        return Level(Projector(geometry, shape, 2 * self.projector.pixel_size), sinogram, weights)

    def views(self, chosen: np.ndarray) -> "Level":
        backend, A = backend_for(self.sinogram), self.projector
        index = backend.xp.asarray(chosen, device=backend.device)
        geometry = A.geometry._changed(angles=A.geometry.angles[chosen])
        arrays = (backend.xp.take(array, index, axis=0) for array in (self.sinogram, self.weights))
        return Level(Projector(geometry, A.in_shape, A.pixel_size), *arrays)
