"""Corrected rows to checked slices, by a recipe."""

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for, to_host
from sr3gpu.backends.devices import Fetch, with_gpu_advice
from sr3gpu.tomo.checking.fit import Fit
from sr3gpu.tomo.corrections import Metal
from sr3gpu.tomo.pipeline.partitions.base import Partition, Prepared
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab
from sr3gpu.tomo.projection import ProjectionData
from sr3gpu.tomo.reconstructor import Reconstructor, default_driver

_NOTHING_MASKED = {"masked": 0, "zingers": 0, "bad_views": []}


class Slice(NamedTuple):
    """An image and the facts for the report, or the reason that there is none."""

    number: int
    facts: dict[str, Any]
    image: np.ndarray | None = None
    fit: Fit | None = None

    @classmethod
    def failed(cls, number: int, error: BaseException) -> "Slice":
        return cls(number, {"error": str(error) or type(error).__name__})


class Executor:
    """`coarse` is the `coarse_volume`, if the schedule has one."""

    def __init__(self, partition: Partition, schedule: Schedule, coarse: Array = None) -> None:
        self.partition, self._schedule, self._coarse = partition, schedule, coarse
        self._recipe, self._latest = partition.recipe, threading.local()

    def coarse_volume(self, progress: bool) -> np.ndarray:
        partition, (solved, rows, *_, coarsening) = self.partition, self._schedule
        with with_gpu_advice(partition.device):
            slab = Slab(solved, [], rows, coarsening)
            data = partition.load(slab, partition.prepared(partition.read, rows))[0]
            return to_host(self._solve(slab, data, None, progress=progress)[0])

    def solve_slab(
        self, slab: Slab, rows: Iterable[Prepared], **options: Any
    ) -> Iterator[Callable[[], Slice]]:
        """For each slice that is kept, what is left to do on the host. The device meanwhile goes on
        to the next solve. The options are the driver's."""
        partition, kappa = self.partition, self._recipe.solver.kappa
        try:
            with with_gpu_advice(partition.device):
                data, by_row = partition.load(slab, rows)
                x, data, predicted, facts = self._solve(slab, data, kappa, **options)
        except (ValueError, FloatingPointError) as error:
            yield from (partial(Slice.failed, index, error) for index in slab.kept)
            return
        for index in slab.kept:
            if "error" in (own := by_row.get(row := partition.row_of(index), _NOTHING_MASKED)):
                yield partial(Slice, index, own)
                continue
            image = x.reshape(-1, *x.shape[-2:])[index - slab.slices.start]
            fetched = Fetch(self._recipe.domain.cropped(image, 2).copy())
            fit = row in slab.rows and partition.fit(data, predicted, row - slab.rows.start, index)
            yield partial(_finished, index, own | facts, fetched, fit)

    def _solve(
        self, slab: Slab, data: ProjectionData, kappa: float | None, **options: Any
    ) -> tuple[Array, ProjectionData, Array | None, dict[str, Any]]:
        """The slices, the data that they fit, the whole object's projections, and the facts."""
        recipe, solver, backend = self._recipe, self._solver(slab, data), backend_for(data.sinogram)
        facts = {"iterations": 0, "converged": True, "device": self.partition.device}
        if recipe.prior is None:
            x = solver.fbp(data.sinogram)
            return backend.xp.maximum(x, 0) if recipe.solver.nonnegative else x, data, None, facts
        coarse, method, trace = self._coarse, self.partition.settings.method, None
        outside = partial(self.partition.project_outside, slab, self._schedule)

        def add_outside(sign: int, stack: Array) -> None:
            """In place, and made afresh each time, as the solve needs the memory."""
            if coarse is not None:
                backend.axpby(1, stack, sign, outside(coarse), stack)

        if metal := recipe.preprocessing.get(Metal):
            beyond = None if coarse is None else outside((coarse > metal.threshold).astype("f4"))
            data, trace = metal.masked(data, beyond)
        add_outside(-1, data.sinogram)
        driver = default_driver(method, warns=False, keeps_history=False, **options)
        result = solver.solve(data, recipe.prior, driver, method=method, kappa=kappa)
        facts |= {"iterations": result.iterations, "converged": result.converged}
        x = result.x
        del result
        add_outside(1, data.sinogram)
        add_outside(1, predicted := solver.project(x))
        return trace.restored(data, x, predicted) if trace else x, data, predicted, facts

    def _solver(self, slab: Slab, data: ProjectionData) -> Reconstructor:
        """A thread keeps its workspace for as long as its slabs have the same rays."""
        latest, rays = self._latest, self.partition.rays_of(slab)
        if rays is not None and getattr(latest, "rays", None) == rays:
            return latest.solver
        solver = Reconstructor(data.projector, self._recipe.solver.bounds)
        latest.rays, latest.solver = rays, rays and solver
        return solver


def _finished(index: int, facts: dict[str, Any], image: Fetch, judge: Any) -> Slice:
    fit = judge() if judge else None
    return Slice(index, facts | ({"fit": fit.figures()} if fit else {}), image()[0], fit)
