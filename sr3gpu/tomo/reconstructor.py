"""The regularised problem of one geometry and grid, prepared once for many solves."""

from dataclasses import replace
from typing import Any

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.operators.linear import Reused
from sr3gpu.regularizers import L21
from sr3gpu.solvers.driver import Driver
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.base import estimated_size
from sr3gpu.solvers.problem.posing import regularized
from sr3gpu.solvers.problem.scales import automatic_kappa, strong_lam
from sr3gpu.solvers.result import Solution
from sr3gpu.solvers.select import Request, solve
from sr3gpu.solvers.stages import WarmStart
from sr3gpu.tomo.priors import TV, Prior, Refinement
from sr3gpu.tomo.projection import ProjectionData, Projector, uniform_bounds
from sr3gpu.tomo.projection.multilevel import Coarsening

MAX_ITER = 2000
COLD = WarmStart()
_INVISIBLE = 1e-2  # a relative distance from the minimiser
# A large edge over λ/κ, which is where the relaxation rounds the penalty off.
_EDGE_OVER_KNEE = 500  # leaves the image within about 1% of the unrelaxed one
_EDGE_OVER_KNEE_3D = 1500  # a slab's smaller error would show that 1%
_ROUGH_GRID = 256  # pixels across that tell the size of x, which saves a pair on the full grid
_ROUGH_VOLUME = 128  # the same for a cone
# A little tighter than the default, as the slow work is cheapest on a coarse grid.
_COARSE = Driver("start", 7e-3, 60, warns=False, by_distance=True)
_ROUGH_PILOT = 3  # times the tolerance, for an image that only serves as a reference


def default_driver(method: str, max_iter: int = MAX_ITER, **options: Any) -> Driver:
    return Driver(method, _INVISIBLE, max_iter, by_distance=True, **options)


def start_at(solution: Solution) -> WarmStart:
    """With the data's dual variable, which takes several steps to build up."""
    return WarmStart(solution.x, p=solution.p)


class Reconstructor:
    """Holds the projector's workspace and symbol, so one thread at a time may use it. The data
    that it is given must be that projector's."""

    def __init__(self, projector: Projector, bounds: tuple[Any, Any] | None = None) -> None:
        self._bounds, self._A = bounds, Reused(projector)
        self._rough: Reused | None = None
        self._is_lean = projector.geometry.crosses_slices  # which may fill the memory

    def solve(
        self,
        data: ProjectionData,
        prior: Prior,
        driver: Driver,
        *,
        method: str = "sr3",
        kappa: float | None = None,
        start: WarmStart = COLD,
    ) -> Solution:
        """A `Refinement` takes two solves, which share `max_iter` and a history."""
        problem = self._problem(data, prior, start := _own(start))
        if method != "admm":
            kappa = kappa or _kappa(problem, prior)
        if start.x is None and Coarsening.pays(data.projector):
            start = self._from_coarser(data, prior.pilot())
            problem = replace(problem, x0=start.x, known_size=problem.size_of_x)
        if not isinstance(prior, Refinement):
            return self._solve(problem, kappa, driver, start)
        tol = driver.tol * (_ROUGH_PILOT if driver.by_distance else 1)
        first = self._solve(problem, kappa, replace(driver, tol=tol), start)
        if not first.converged:
            return first
        start, first = start_at(first), replace(first, y=None, z=None, p=None)
        problem, driver = _refined(problem, prior, start), replace(driver, first=first.iterations)
        return _joined(first, self._solve(problem, kappa, driver, start))

    def refine(
        self, data: ProjectionData, prior: Refinement, driver: Driver, start: WarmStart
    ) -> Solution:
        """The second of those solves alone."""
        problem = self._problem(data, prior, start := _own(start))
        return self._solve(_refined(problem, prior, start), _kappa(problem, prior), driver, start)

    def fbp(self, sinogram: Array) -> Array:
        """The solver's first guess."""
        preconditioner = self._A.bound_to(backend_for(sinogram), "A").preconditioner
        assert preconditioner is not None
        return preconditioner.guess(sinogram, None)

    def project(self, image: Array) -> Array:
        return self._A @ image

    def kappa(self, data: ProjectionData, prior: Prior) -> float:
        return _kappa(self._problem(data, prior), prior)

    def strong_lam(self, data: ProjectionData) -> float:
        """A λ that smooths somewhat too much: the one whose threshold matches a large edge."""
        return strong_lam(self._problem(data, TV(1.0)))

    def strength(self, data: ProjectionData, lam: float) -> float:
        """How far λ can move one pixel against the data, relative to the image's size."""
        problem = self._problem(data, TV(lam))
        return lam / (problem.A_spectrum.typical**2 * problem.size_of_x or 1)

    def _from_coarser(self, data: ProjectionData, prior: TV) -> WarmStart:
        coarser = Coarsening(data)
        solver = Reconstructor(coarser.data.projector, uniform_bounds(self._bounds))
        found = solver.solve(coarser.data, prior.coarsened().scaled(coarser.lam_ratio), _COARSE)
        return coarser.refined(found.x, found.p)

    def _solve(
        self, problem: Problem, kappa: float | None, driver: Driver, start: WarmStart
    ) -> Solution:
        request = Request("admm" if kappa is None else "sr3", kappa, is_lean=self._is_lean)
        return solve(problem, request, driver, WarmStart(problem.x0, p=start.p))

    def _problem(self, data: ProjectionData, prior: Prior, start: WarmStart = COLD) -> Problem:
        """That of the prior's pilot."""
        terms = L21(prior.pilot().lam), prior.pilot().gradient(data.projector.in_shape)
        b, weights = data.arrays
        problem = regularized(self._A, b, *terms, self._bounds, start.x, weights, "sinogram")
        if (rough := data.no_wider_than(_ROUGH_VOLUME if self._is_lean else _ROUGH_GRID)) is data:
            return problem
        self._rough = self._rough or Reused(rough.projector)
        A, b = self._rough.bound_to(problem.backend, "A"), rough.weighted(rough.sinogram)
        if rough.weights is not None:
            A = A.with_rows_scaled(problem.backend.xp.sqrt(rough.weights))
        b = problem.backend.contiguous(b)
        return replace(problem, known_size=estimated_size(A, problem.A_spectrum, b, True))


def _refined(pilot: Problem, prior: Refinement, start: WarmStart) -> Problem:
    return replace(prior.pose(pilot, start.x), x0=start.x, known_size=pilot.size_of_x)


def _own(start: WarmStart) -> WarmStart:
    """With a copy of p, which a solve overwrites."""
    return start if start.p is None else start._replace(p=backend_for(start.p).fresh(start.p))


def _kappa(problem: Problem, prior: Prior) -> float:
    is_flat = prior.z_spacing is None
    return automatic_kappa(problem, _EDGE_OVER_KNEE if is_flat else _EDGE_OVER_KNEE_3D)


def _joined(first: Solution, second: Solution) -> Solution:
    shared = [name for name in second.history if name in first.history]
    return replace(
        second,
        inner_iterations=first.inner_iterations + second.inner_iterations,
        stages=first.stages + second.stages,
        history={name: np.r_[first.history[name], second.history[name][1:]] for name in shared},
    )
