"""A stack in memory whose object is taller than the volume that is asked for."""

from dataclasses import replace
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import backend_for, to_host
from sr3gpu.solvers.driver import Callback
from sr3gpu.solvers.result import Solution
from sr3gpu.tomo.alignment.height import occupied_slices, views_to_probe
from sr3gpu.tomo.geometry import VectorGeometry, overlap
from sr3gpu.tomo.tv.levels import Level


class Padding:
    """Adds the slices that rays cross on their way to the wanted ones, and crops them again.

    Attributes:
        level: The problem to solve, which is the given one if the object needs no more slices.
    """

    def __init__(self, level: Level, height_is_given: bool) -> None:
        A, geometry = level.projector, level.projector.geometry
        self.level, self._shape, wanted = level, A.in_shape, range(A.in_shape[0])
        self._slices = wanted
        if not isinstance(geometry, VectorGeometry):
            return
        probes = level.views(views := views_to_probe(geometry))
        frames, probed = to_host(probes.sinogram), geometry.of_views(views)
        if (occupied := occupied_slices(frames, probed, A.grid, height_is_given)) != wanted:
            rows = geometry.rows_for(wanted, A.grid)
            seen = overlap(geometry.slices_for(rows, A.grid), occupied)
            self._slices = range(min(seen.start, 0), max(seen.stop, wanted.stop))
            self.level = level.part(rows, self._slices)

    @property
    def is_needed(self) -> bool:
        return len(self._slices) > self._shape[0]

    def padded(self, given: Any, name: str) -> Any:
        """An array over the wanted volume with its end slices repeated, or a number as it is."""
        if not self.is_needed or (not np.iterable(given) and not getattr(given, "ndim", 0)):
            return given
        array = _checks.spread(_checks.real_array(given, name), name, self._shape, "x")
        backend, nearest = backend_for(array), np.clip(self._slices, 0, self._shape[0] - 1)
        return backend.xp.take(array, backend.xp.asarray(nearest, device=backend.device), axis=0)

    def showing(self, callback: Callback | None) -> Callback | None:
        if not (self.is_needed and callable(callback)):
            return callback
        return lambda state: callback(replace(state, x=self._cropped(state.x)))

    def cropped(self, solution: Solution) -> Solution:
        if not self.is_needed:
            return solution
        solution = replace(solution, z=None)
        return replace(solution, x=self._cropped(solution.x), y=self._cropped(solution.y))

    def _cropped(self, array: Array) -> Array:
        first = -self._slices.start
        return backend_for(array).fresh(array[..., first : first + self._shape[0], :, :])
