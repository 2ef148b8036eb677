"""The total-variation problem of one geometry and grid, prepared once for many solves."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Array
from sr3gpu.operators import Gradient
from sr3gpu.operators.base import Reused
from sr3gpu.regularizers import L21, bind_regularizer
from sr3gpu.solvers.admm import solve_original
from sr3gpu.solvers.arguments import regularized
from sr3gpu.solvers.driver import Driver
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.result import Result
from sr3gpu.solvers.scales import automatic_kappa, balanced_weight
from sr3gpu.solvers.sr3 import solve_relaxed
from sr3gpu.tomo.coarse import Level
from sr3gpu.tomo.edges import STRONGER, edge_scale, edge_weights
from sr3gpu.tomo.projector import Projector

SHARPNESS = 500  # leaves the image within about 1% of the unrelaxed one
_SHARPNESS_ACROSS = 1500  # a slab's smaller error would show that 1%
_ROUGH_GRID = 256  # pixels across that tell the size of x, which saves a pair on the full grid
_ROUGH_EDGES = 3  # times the tolerance, for an image that only has to show where its edges are


@dataclass(frozen=True)
class Prior:
    """What is assumed of the object.

    Attributes:
        row_spacing: The distance between slices in pixels, if the variation runs across them.
        edge: The ε of `edges`, if they are sharp; by default it follows from the image.
    """

    lam: float
    row_spacing: float | None = None
    is_sharp: bool = False
    edge: float | None = None

    def plain(self) -> "Prior":
        """That whose solution shows a sharp prior where the edges are."""
        return Prior(self.lam / STRONGER, self.row_spacing) if self.is_sharp else self

    def sharp(self, edge: float | None = None) -> "Prior":
        """The inverse of that."""
        return Prior(STRONGER * self.lam, self.row_spacing, True, edge)


class Start(NamedTuple):
    """An image to start from, and the data's force on it. Building that up takes several steps."""

    x: Array | None = None
    force: Array | None = None

    @classmethod
    def at(cls, result: Result) -> "Start":
        return cls(result.x, result._force)


COLD = Start()


class TotalVariation:
    """Holds the projector's workspace and symbol, so one thread at a time may use it."""

    def __init__(self, projector: Projector, bounds: tuple[Any, Any] | None) -> None:
        self._projector, self._bounds, self._A = projector, bounds, Reused(projector)

    def solve(
        self,
        sinogram: Array,
        weights: Array | None,
        prior: Prior,
        driver: Driver,
        *,
        method: str = "sr3",
        kappa: float | None = None,
        start: Start = COLD,
    ) -> Result:
        """Sharp edges take two solves, which share `max_iter` and a history."""
        problem = self._problem(sinogram, weights, prior, start)
        if method != "admm":
            kappa = kappa or _kappa(problem, prior)
        if not prior.is_sharp:
            return _solve(problem, kappa, driver)
        tol = driver.tol * (_ROUGH_EDGES if driver.by_distance else 1)
        first = _solve(problem, kappa, replace(driver, tol=tol))
        if not first.converged:
            return first
        start, first = Start.at(first), replace(first, y=None, _multiplier=None)
        problem = self._sharpened(problem, prior, start)
        return _joined(first, _solve(problem, kappa, replace(driver, first=first.iterations)))

    def sharpen(
        self, sinogram: Array, weights: Array | None, prior: Prior, driver: Driver, *, start: Start
    ) -> Result:
        """The second of those solves alone."""
        problem = self._problem(sinogram, weights, prior, start)
        return _solve(self._sharpened(problem, prior, start), _kappa(problem, prior), driver)

    def project(self, image: Array) -> Array:
        return self._A @ image

    def kappa(self, sinogram: Array, weights: Array | None, prior: Prior) -> float:
        return _kappa(self._problem(sinogram, weights, prior), prior)

    def strong_lam(self, sinogram: Array, weights: Array | None) -> float:
        """A λ that smooths somewhat too much: the one whose threshold matches a large edge."""
        problem = self._problem(sinogram, weights, Prior(1.0))
        return balanced_weight(problem) / (problem.stiffness or 1) / 2

    def strength(self, sinogram: Array, weights: Array | None, lam: float) -> float:
        """How far λ can pull one pixel against the data, relative to the image's size."""
        problem = self._problem(sinogram, weights, Prior(lam))
        return lam / (problem.A_spectrum.typical**2 * problem.size_of_x or 1)

    def _gradient(self, prior: Prior) -> Gradient:
        shape = self._projector.in_shape
        if prior.row_spacing is None or len(shape) == 2 or shape[0] == 1:
            return Gradient(shape, (-2, -1))
        return Gradient(shape, spacing=(prior.row_spacing, 1, 1))

    def _problem(
        self, sinogram: Array, weights: Array | None, prior: Prior, start: Start = COLD
    ) -> Problem:
        """With plain edges."""
        reg, L = L21(prior.plain().lam), self._gradient(prior)
        problem = regularized(self._A, sinogram, reg, L, self._bounds, start.x, weights, "sinogram")
        problem, level = (
            replace(problem, force0=start.force),
            Level(self._projector, sinogram, weights),
        )
        if (rough := level.no_wider_than(_ROUGH_GRID)) is level:
            return problem
        L = Gradient(rough.projector.in_shape)
        small = regularized(rough.projector, rough.sinogram, reg, L, None, None, rough.weights)
        return replace(problem, known_size=small.size_of_x)

    def _sharpened(self, problem: Problem, prior: Prior, start: Start) -> Problem:
        L, scale = self._gradient(prior), prior.edge or edge_scale(start.x)
        reg = L21(prior.lam * edge_weights(L @ start.x, scale, L.axes))
        return replace(
            problem,
            reg=bind_regularizer(reg, problem.backend, L.out_shape),
            x0=start.x,
            force0=start.force,
            known_size=problem.size_of_x,
        )


def _kappa(problem: Problem, prior: Prior) -> float:
    return automatic_kappa(problem, SHARPNESS if prior.row_spacing is None else _SHARPNESS_ACROSS)


def _solve(problem: Problem, kappa: float | None, driver: Driver) -> Result:
    if kappa is None:
        return solve_original(problem, driver)
    return solve_relaxed(problem, kappa, "auto", driver)


def _joined(first: Result, second: Result) -> Result:
    shared = [name for name in second.history if name in first.history]
    return replace(
        second,
        inner_iterations=first.inner_iterations + second.inner_iterations,
        history={name: np.r_[first.history[name], second.history[name][1:]] for name in shared},
    )
