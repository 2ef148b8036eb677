"""Corrected sinograms to checked images, by the plan."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sr3gpu.backends import to_host
from sr3gpu.backends.devices import download, with_gpu_advice
from sr3gpu.solvers.driver import Driver
from sr3gpu.tomo.checking.fit import Fit, fit_of, rough_fit
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.io.sinograms import DamagedSinogram
from sr3gpu.tomo.solving.reconstruction import default_driver
from sr3gpu.tomo.tv.levels import Level
from sr3gpu.tomo.tv.metal import without_metal
from sr3gpu.tomo.tv.problem import TotalVariation
from sr3gpu.tomo.volume.planning.plan import Plan
from sr3gpu.tomo.volume.planning.preparing import CorrectedSinogram, Preparer, Sinograms
from sr3gpu.tomo.volume.planning.settings import Settings

_FBP_CHECKS = 3  # slices whose fit is checked, since for FBP that takes a solve of its own


@dataclass(frozen=True)
class Slice:
    """An image and the facts for the report, or the reason that there is none."""

    index: int
    image: np.ndarray | None
    facts: dict[str, Any]
    fit: Fit | None = None
    check: Callable[[], Fit] | None = None  # still to be made, which needs no device

    def checked(self) -> "Slice":
        if self.check is None:
            return self
        fit = self.check()
        return Slice(self.index, self.image, self.facts | {"fit": fit.figures()}, fit)

    @classmethod
    def failed(cls, index: int, error: BaseException) -> "Slice":
        return cls(index, None, {"error": str(error) or type(error).__name__})


class _Latest(threading.local):
    key: tuple[float, int] | None = None  # the first slice's centre, and the number of slices
    problem: TotalVariation


class SliceSolver(Preparer):
    def __init__(self, given: PlanarGeometry, settings: Settings, plan: Plan, device: str) -> None:
        super().__init__(given, settings, plan, device)
        self._latest = _Latest()
        places = np.linspace(0, len(settings.slices) - 1, 2 * _FBP_CHECKS + 1)[1::2]
        self._checked_after_fbp = {settings.slices[round(place)] for place in places}

    def solve(
        self,
        slab: Sinograms,
        kept: Sequence[int],
        progress: bool = False,
        cancelled: Callable[[], bool] = bool,
    ) -> list[Slice]:
        """A slab's slices together, for the `kept` ones. One that cannot join is solved alone."""
        together = {each.index: each for each in self.usable(slab) if each.index in kept}
        driver = default_driver(
            self.settings.method, progress=progress, warns=False, cancelled=cancelled
        )
        try:
            with with_gpu_advice(self.device):
                solved = self._slices(slab, together, driver) if together else []
        except (ValueError, FloatingPointError) as error:
            solved = [Slice.failed(index, error) for index in together]
        for each in slab:
            if each.index in kept and isinstance(each, DamagedSinogram):
                solved.append(Slice.failed(each.index, each.error))
            elif each.index in kept and each.index not in together:
                solved += self.solve([each], [each.index], cancelled=cancelled)
        return sorted(solved, key=lambda done: done.index)

    def _problem(self, slab: Sinograms) -> TotalVariation:
        latest = self._latest
        if latest.key != (key := (self.plan.center_at(slab[0].index), len(slab))):
            latest.key, latest.problem = key, TotalVariation(self.projector(slab), self.plan.bounds)
        return latest.problem

    def _slices(
        self, slab: Sinograms, kept: dict[int, CorrectedSinogram], driver: Driver
    ) -> list[Slice]:
        plan, method, problem = self.plan, self.settings.method, self._problem(slab)
        data, predicted, trace = self.on_device(slab), None, None
        facts = {"iterations": 0, "converged": True, "device": self.device}
        if method == "fbp":
            images = download(problem.fbp(data[0]), self.device)
            images = np.maximum(images, 0) if plan.nonnegative else images
        else:
            level, metal = without_metal(Level(problem.projector, *data), plan.metal)
            result = problem.solve(*level.data, plan.prior, driver, method=method, kappa=plan.kappa)
            x, stack = result.x, (len(data[0]), len(slab), -1)
            projected = problem.project(x)
            if metal:
                x, trace = metal.restored(level, x, projected), to_host(metal.trace).reshape(stack)
            predicted = download(projected, self.device).reshape(stack)
            images = download(x, self.device)
            facts |= {"iterations": result.iterations, "converged": result.converged}

        inner = slice(margin := (plan.grid - plan.size) // 2, margin + plan.size)
        images, found = images.reshape(len(slab), plan.grid, plan.grid), []
        for index, each in kept.items():
            place = index - slab[0].index
            if trace is not None:
                shares = (1 - trace[:, place]) * (1 if each.weights is None else each.weights)
                rays = {"metal": int(trace[:, place].sum())}
                each = replace(each, weights=shares, facts=each.facts | rays)
            check = self._check(each, None if predicted is None else predicted[:, place].copy())
            image = np.array(images[place, inner, inner])
            found.append(Slice(index, image, each.facts | facts, check=check))
        return found

    def _check(
        self, data: CorrectedSinogram, predicted: np.ndarray | None
    ) -> Callable[[], Fit] | None:
        geometry, sizes = self.geometry(data.index), (self.plan.data_size, self.plan.hidden_noise)
        if predicted is not None:
            return partial(fit_of, data.values, predicted, data.weights, geometry.center, *sizes)
        if data.index in self._checked_after_fbp:
            return partial(rough_fit, data.values, data.weights, geometry, *sizes)
        return None
