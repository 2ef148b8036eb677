"""Corrected rows to checked slices, by a recipe."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for, to_host
from sr3gpu.backends.devices import Fetch, fetch, with_gpu_advice
from sr3gpu.solvers.driver import Driver
from sr3gpu.tomo.checking.fit import Fit, rough_fit
from sr3gpu.tomo.corrections.metal import Metal
from sr3gpu.tomo.io.sinograms import Reader
from sr3gpu.tomo.pipeline.partitions.base import NOTHING_MASKED, Partition, Prepared
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab
from sr3gpu.tomo.projection.data import ProjectionData
from sr3gpu.tomo.reconstructor import Reconstructor, default_driver


@dataclass(frozen=True)
class Slice:
    """An image and the facts for the report, or the reason that there is none."""

    index: int
    facts: dict[str, Any]
    image: np.ndarray | None = None
    fit: Fit | None = None
    finish: Callable[[], tuple[np.ndarray, Fit | None]] | None = None  # for another thread

    def checked(self) -> "Slice":
        if self.finish is None:
            return self
        image, fit = self.finish()
        return Slice(self.index, self.facts | ({"fit": fit.figures()} if fit else {}), image, fit)

    @classmethod
    def failed(cls, index: int, error: BaseException) -> "Slice":
        return cls(index, {"error": str(error) or type(error).__name__})


class Executor:
    """`coarse` is the `coarse_volume`, if the schedule has one."""

    def __init__(
        self, partition: Partition, schedule: Schedule, coarse: np.ndarray | None = None
    ) -> None:
        self.partition, self.schedule, self.coarse = partition, schedule, coarse
        self._recipe, self._method = partition.recipe, partition.settings.method
        self._latest = threading.local()

    def run(
        self, read: Reader, slabs: list[Slab], at_once: int = 1, progress: bool = False
    ) -> Iterator[Slice]:
        return self.partition.run(partial(self.solve_slab, progress=progress), read, slabs, at_once)

    def coarse_volume(self, progress: bool = False) -> np.ndarray:
        partition, (solved, rows, *_, coarsening) = self.partition, self.schedule
        slab, driver = Slab(solved, [], rows, coarsening), self._driver(progress, bool)
        with with_gpu_advice(partition.device):
            data = partition.load(slab, partition.prepared(partition.read, rows))[0]
            return to_host(self._solve(slab, data, driver, None)[0])

    def solve_slab(
        self,
        slab: Slab,
        rows: Iterable[Prepared],
        progress: bool = False,
        cancelled: Callable[[], bool] = bool,
    ) -> Iterator[Slice]:
        """The device goes on to the next solve, while the images and their measures come down."""
        partition, driver = self.partition, self._driver(progress, cancelled)
        try:
            with with_gpu_advice(partition.device):
                data, by_row = partition.load(slab, rows)
                x, data, predicted, facts = self._solve(
                    slab, data, driver, self._recipe.solver.kappa
                )
        except (ValueError, FloatingPointError) as error:
            yield from (Slice.failed(index, error) for index in slab.kept)
            return
        for index in slab.kept:
            row = partition.row_of(index)
            if "error" in (own := by_row.get(row, NOTHING_MASKED)):
                yield Slice(index, own)
                continue
            image = x.reshape(-1, *x.shape[-2:])[index - slab.slices.start]
            on_its_way, fit = Fetch(self._recipe.domain.cropped(image, 2).copy()), None
            if predicted is not None and row in slab.rows:
                fit = partition.fit(data, predicted, row - slab.rows.start, index)
            elif index in partition.checked_after_fbp:
                fit = self._rough_fit(data, row - slab.rows.start, index)
            yield Slice(index, own | facts, finish=partial(_finished, on_its_way, fit))

    def _driver(self, progress: bool, cancelled: Callable[[], bool]) -> Driver:
        driver = default_driver(self._method, progress=progress, cancelled=cancelled)
        return replace(driver, warns=False, keeps_history=False)

    def _solve(
        self, slab: Slab, data: ProjectionData, driver: Driver, kappa: float | None
    ) -> tuple[Array, ProjectionData, Array | None, dict[str, Any]]:
        """The slices, the data that they fit, the whole object's projections, and the facts."""
        recipe, solver, backend = self._recipe, self._solver(slab, data), backend_for(data.sinogram)
        facts = {"iterations": 0, "converged": True, "device": self.partition.device}
        if recipe.prior is None:
            x = solver.fbp(data.sinogram)
            return backend.xp.maximum(x, 0) if recipe.solver.nonnegative else x, data, None, facts

        def outside(volume: np.ndarray) -> Array:
            return self.partition.project_outside(slab, self.schedule, volume)

        def add_outside(sign: int, stack: Array) -> None:
            """In place, and made afresh each time, as the solve needs the memory."""
            if self.coarse is not None:
                backend.axpby(1, stack, sign, outside(self.coarse), stack)

        trace = None
        if metal := recipe.preprocessing.get(Metal):
            is_metal = None if self.coarse is None else (self.coarse > metal.threshold).astype("f4")
            data, trace = metal.masked(data, None if is_metal is None else outside(is_metal))
        add_outside(-1, data.sinogram)
        result = solver.solve(data, recipe.prior, driver, method=self._method, kappa=kappa)
        x, facts = (
            result.x,
            facts | {"iterations": result.iterations, "converged": result.converged},
        )
        del result
        add_outside(1, data.sinogram)
        add_outside(1, predicted := solver.project(x))
        return trace.restored(data, x, predicted) if trace else x, data, predicted, facts

    def _solver(self, slab: Slab, data: ProjectionData) -> Reconstructor:
        """A thread keeps its workspace for as long as its slabs have the same rays."""
        if (rays := self.partition.rays_of(slab)) is None:
            return Reconstructor(data.projector, self._recipe.solver.bounds)
        if getattr(latest := self._latest, "rays", None) != rays:
            latest.rays, latest.solver = (
                rays,
                Reconstructor(data.projector, self._recipe.solver.bounds),
            )
        return latest.solver

    def _rough_fit(self, data: ProjectionData, place: int, index: int) -> Callable[[], Fit]:
        values, *weights = fetch(*(each.copy() for each in data.row(place) if each is not None))
        rest = self._recipe.preprocessing.reference_rms, self.partition.hidden_noise
        geometry = self.partition.slice_geometry(index)
        return partial(rough_fit, values, weights[0] if weights else None, geometry, *rest)


def _finished(image: Fetch, fit: Callable[[], Fit] | None) -> tuple[np.ndarray, Fit | None]:
    return image()[0], fit() if fit else None
