"""Rows of a scan to images, by the plan."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.backends.devices import download, staging_array, to_device, with_gpu_advice
from sr3gpu.tomo.coarse import Level
from sr3gpu.tomo.fbp import prepared_fbp
from sr3gpu.tomo.fit import Fit, fit_of, rough_fit, size_of
from sr3gpu.tomo.geometry import Geometry
from sr3gpu.tomo.planning.plan import Plan
from sr3gpu.tomo.planning.rows import DamagedRow, StoredRow
from sr3gpu.tomo.planning.settings import Settings
from sr3gpu.tomo.projector import Projector
from sr3gpu.tomo.reconstruction import default_driver
from sr3gpu.tomo.total_variation import TotalVariation

_FBP_CHECKS = 3  # rows whose fit is checked, since for FBP that takes a solve of its own
_OUTLANDISH = 100  # times the size of its neighbours or of a typical row: it would swamp a slab


@dataclass(frozen=True)
class Slice:
    """A row's outcome: an image and the facts for the report, or the reason that there is none."""

    row: int
    image: np.ndarray | None
    facts: dict[str, Any]
    fit: Fit | None = None
    check: Callable[[], Fit] | None = None  # still to be made, which needs no device

    def checked(self) -> "Slice":
        if self.check is None:
            return self
        fit = self.check()
        return Slice(self.row, self.image, self.facts | {"fit": fit.figures()}, fit)

    @classmethod
    def failed(cls, row: int, error: BaseException) -> "Slice":
        return cls(row, None, {"error": str(error) or type(error).__name__})


@dataclass(frozen=True)
class CorrectedRow:
    """Ready to be sent to the device. Weights that are all 1 are left out."""

    row: int
    sinogram: np.ndarray
    weights: np.ndarray | None
    facts: dict[str, Any]


Rows = Sequence[CorrectedRow | Slice]
"""Consecutive rows, each ready or failed."""


class _Workspace:
    """What a thread keeps from one solve to the next, for as long as the rays are the same."""

    def __init__(self, projector: Projector, plan: Plan) -> None:
        self.projector, self._plan = projector, plan
        self._fbp: Callable[[Array], Array] | None = None

    @cached_property
    def problem(self) -> TotalVariation:
        return TotalVariation(self.projector, self._plan.bounds)

    def fbp(self, sinogram: Array) -> Array:
        A = self.projector
        if self._fbp is None:
            self._fbp = prepared_fbp(backend_for(sinogram), A.geometry, A.in_shape, A.pixel_size)
        return self._fbp(sinogram)


class _Latest(threading.local):
    key: tuple[float, int] | None = None  # the first row's centre, and the number of rows
    workspace: _Workspace


class SliceSolver:
    def __init__(self, geometry: Geometry, settings: Settings, plan: Plan, device: str) -> None:
        self._geometry, self._settings, self._plan, self.device = geometry, settings, plan, device
        self._corrections = plan.corrections(settings)
        self._latest, self.cancelled = _Latest(), False
        places = np.linspace(0, len(settings.rows) - 1, 2 * _FBP_CHECKS + 1)[1::2]
        self._checked_after_fbp = {settings.rows[round(place)] for place in places}

    def _geometry_of(self, row: int) -> Geometry:
        return self._plan.geometry(self._geometry, row)._views(self._settings.views)

    def correct(self, stored: StoredRow | DamagedRow) -> CorrectedRow | Slice:
        """Bad data fails its own slice alone, which `solve` then passes along."""
        if isinstance(stored, DamagedRow):
            return Slice.failed(stored.row, stored.error)
        try:
            return self.corrected(stored)
        except (ValueError, FloatingPointError) as error:
            return Slice.failed(stored.row, error)

    def corrected(self, stored: StoredRow) -> CorrectedRow:
        found = self._corrections(*stored.sinogram(), self._geometry_of(stored.row))
        _checks.finite(found.sinogram, "sinogram")
        arrays = found[: 1 if (found.weights == 1).all() else 2]
        staged = np.stack(arrays, out=staging_array((len(arrays), *found[0].shape), self.device))
        facts = {
            "masked": int(np.count_nonzero(found.weights == 0)),
            "zingers": found.zingers,
            "bad_views": [view * self._settings.every for view in found.bad_views],
        }
        return CorrectedRow(stored.row, staged[0], staged[1] if len(staged) > 1 else None, facts)

    def level(self, rows: Rows) -> Level:
        """On the device: a sinogram for one row, and a stack for several."""
        data = self._stacked(rows) if len(rows) > 1 else _data_of(rows[0])
        placed = (None if array is None else to_device(array, self.device) for array in data)
        return Level(self._workspace(rows).projector, *placed)

    def _stacked(self, rows: Rows) -> tuple[np.ndarray, np.ndarray | None]:
        """A failed row has no weight, so the prior alone bridges it."""
        usable = {place: _data_of(rows[place]) for place in self._usable(rows)}
        views, detectors = self._geometry_of(rows[0].row)._sinogram_shape
        is_even = len(usable) == len(rows) and all(w is None for _, w in usable.values())
        stacks = staging_array((1 if is_even else 2, views, len(rows), detectors), self.device)
        stacks[:] = 0
        for place, (sinogram, weights) in usable.items():
            stacks[0, :, place], stacks[1:, :, place] = sinogram, 1 if weights is None else weights
        return stacks[0], None if is_even else stacks[1]

    def _usable(self, rows: Rows) -> list[int]:
        """The places of those that can be solved together."""
        ready = {k: row for k, row in enumerate(rows) if isinstance(row, CorrectedRow)}
        if len(ready) < 2:
            return list(ready)
        sizes = [size_of(row.sinogram) for row in ready.values()]
        beside = np.maximum([0, *sizes[:-1]], [*sizes[1:], 0])
        limits = _OUTLANDISH * np.minimum(beside, self._plan.data_size or np.inf)
        return [k for k, size, limit in zip(ready, sizes, limits, strict=True) if size <= limit]

    def _workspace(self, rows: Rows) -> _Workspace:
        latest, first, grid = self._latest, rows[0].row, self._plan.grid
        if latest.key != (key := (self._plan.center_at(first), len(rows))):
            shape = (len(rows), grid, grid) if len(rows) > 1 else grid
            A = Projector(self._geometry_of(first), shape, self._settings.pixel_size)
            latest.key, latest.workspace = key, _Workspace(A, self._plan)
        return latest.workspace

    def solve(self, rows: Rows, kept: Sequence[int], progress: bool = False) -> list[Slice]:
        """Those rows together, for the slices of the `kept` ones. A row that cannot join the
        others is solved alone."""
        together = [rows[place].row for place in self._usable(rows) if rows[place].row in kept]
        try:
            with with_gpu_advice(self.device):
                solved = self._slices(rows, together, progress) if together else []
        except (ValueError, FloatingPointError) as error:
            solved = [Slice.failed(row, error) for row in together]
        for row in rows:
            if row.row in kept and row.row not in together:
                solved += [row] if isinstance(row, Slice) else self.solve([row], [row.row])
        return sorted(solved, key=lambda done: done.row)

    def _slices(self, rows: Rows, kept: list[int], progress: bool) -> list[Slice]:
        plan, level = self._plan, self.level(rows)
        if plan.lam is None:
            images, facts, predicted = self._by_fbp(rows, level)
        else:
            images, facts, predicted = self._by_tv(rows, level, progress)
        inner = slice(margin := (plan.grid - plan.size) // 2, margin + plan.size)
        images, found = images.reshape(len(rows), plan.grid, plan.grid), []
        for place, row in enumerate(rows):
            if row.row in kept:
                image, own = np.array(images[place, inner, inner]), row.facts | facts
                check = self._check(row, None if predicted is None else predicted[:, place].copy())
                found.append(Slice(row.row, image, own | {"device": self.device}, check=check))
        return found

    def _by_fbp(self, rows: Rows, level: Level) -> tuple[np.ndarray, dict[str, Any], None]:
        image = download(self._workspace(rows).fbp(level.sinogram), self.device)
        image = np.maximum(image, 0) if self._plan.nonnegative else image
        return image, {"iterations": 0, "converged": True}, None

    def _by_tv(
        self, rows: Rows, level: Level, progress: bool
    ) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
        """The images, the facts, and the stack that they predict."""
        problem, method, plan = self._workspace(rows).problem, self._settings.method, self._plan
        driver = default_driver(
            method, progress=progress, warns=False, cancelled=lambda: self.cancelled
        )
        result = problem.solve(*level.data, plan.prior, driver, method=method, kappa=plan.kappa)
        predicted = download(problem.project(result.x), self.device)
        facts = {"iterations": result.iterations, "converged": result.converged}
        return (
            download(result.x, self.device),
            facts,
            predicted.reshape(len(predicted), len(rows), -1),
        )

    def _check(
        self, row: CorrectedRow | Slice, predicted: np.ndarray | None
    ) -> Callable[[], Fit] | None:
        (sinogram, weights), usual = _data_of(row), self._plan.data_size
        if predicted is not None:
            return partial(
                fit_of, sinogram, predicted, weights, self._plan.center_at(row.row), usual
            )
        if row.row in self._checked_after_fbp:
            return partial(rough_fit, sinogram, weights, self._geometry_of(row.row), usual)
        return None


def _data_of(row: CorrectedRow | Slice) -> tuple[np.ndarray, np.ndarray | None]:
    assert isinstance(row, CorrectedRow)
    return row.sinogram, row.weights
