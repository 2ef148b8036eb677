"""What is kept from one slab to the next, for as long as the rays are the same."""

from collections.abc import Callable
from typing import Any

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.tomo.projection.fbp import prepared_fbp
from sr3gpu.tomo.projection.projector import Projector
from sr3gpu.tomo.tv.problem import TotalVariation


class Workspace:
    def __init__(self, projector: Projector, bounds: tuple[Any, Any] | None) -> None:
        self.projector, self.problem = projector, TotalVariation(projector, bounds)
        self._fbp: Callable[[Array], Array] | None = None

    def fbp(self, sinogram: Array) -> Array:
        A = self.projector
        self._fbp = self._fbp or prepared_fbp(backend_for(sinogram), A.geometry, A.grid)
        return self._fbp(sinogram)
