"""Coarser copies of a cone's problem, whose solutions start the finer ones (nested iteration).

A circular orbit misses the waves that are much longer across the axis than along it (Tuy, 1983).
Only the prior moves those, and slowly. So the copies keep every slice and row, and halve the rest.
"""

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.solvers.stages import WarmStart
from sr3gpu.tomo.geometry import VectorGeometry
from sr3gpu.tomo.projection.data import ProjectionData, binned
from sr3gpu.tomo.projection.projector import Projector
from sr3gpu.tomo.projection.resampling import interpolated

_NARROWEST = 96  # pixels across, below which a coarser copy saves no time


class Coarsening:
    """The `data` with pixels and columns twice as wide, and half the views if they are dense.

    Attributes:
        lam_ratio: The factor on λ that makes it mean the same there.
    """

    def __init__(self, fine: ProjectionData) -> None:
        from scipy.spatial import KDTree

        A, geometry = fine.projector, fine.projector.geometry
        assert isinstance(geometry, VectorGeometry)
        views, (slices, *image) = len(geometry.angles), A.in_shape
        kept = np.arange(0, views, 1 + (2 * views >= max(image)))
        self.lam_ratio, self._fine = len(kept) / views, A
        self._nearest = KDTree(geometry.vectors[kept, :6]).query(geometry.vectors[:, :6])[1]
        coarse = geometry.of_views(kept).binned(1, 2).changed(aspect=geometry.aspect / 2)
        shape = slices, *((n + 1) // 2 for n in image)
        data = binned(*fine.views(kept).arrays, (2,))
        self.data = ProjectionData(Projector(coarse, shape, 2 * A.pixel_size), *data)

    @staticmethod
    def pays(A: Projector) -> bool:
        if not isinstance(A.geometry, VectorGeometry):
            return False
        return min(*A.in_shape[1:], A.geometry.detectors) >= _NARROWEST

    def refined(self, x: Array, p: Array) -> WarmStart:
        """With the data's dual variable, which holds what the prior has done."""
        (_, *image), columns = self._fine.in_shape, self._fine.out_shape[2]
        for axis, length in enumerate(image, 1):
            x = interpolated(x, axis, (np.arange(length) - length / 2 + 0.5 + x.shape[axis]) / 2)
        backend = backend_for(p := interpolated(p, 2, (np.arange(columns) + 0.5) / 2))
        return WarmStart(x, p=backend.xp.take(p, backend.indices(self._nearest), axis=0))
