"""The best point so far, for an iteration whose own objective may rise."""

import math
from collections.abc import Callable

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.objective import Objective, objective, relaxed_objective
from sr3gpu.solvers.problem.terms import Term
from sr3gpu.solvers.steps.couplings import EliminatedCoupling
from sr3gpu.solvers.steps.line_search import line_search

_TRIALS = 3  # a sharp prior bends the line more than one secant step can follow


class BestIterate:
    """Moves towards each proposal for as long as the relaxed objective falls. Residuals are linear,
    so that takes no product with A, and a point between two within the bounds is within them too.

    With κ = ∞ there is no slope to search by, and each proposal is accepted.

    Attributes:
        x, r: The point, and its residual with any weights folded in.
    """

    def __init__(self, problem: Problem, kappa: float, x: Array, r: Array) -> None:
        backend, A = problem.backend, problem.A
        self._backend, self._problem, self._kappa = backend, problem, kappa
        self.is_relaxed = kappa < math.inf
        self.x = backend.copy(x, backend.empty(A.in_shape))
        self.r = problem.weighted(r, backend.empty(A.out_shape))
        self._prior = EliminatedCoupling(Term(problem.L, problem.reg, kappa), x)
        self._p, self._Ap = backend.empty(A.in_shape), backend.empty(A.out_shape)

    @property
    def Lx(self) -> Array:
        return self._prior.v

    def approach(self, proposal: Array, r: Array) -> None:
        """`r` is the proposal's residual, with no weights."""
        backend, box = self._backend, self._problem.box
        self._p = backend.axpby(1, proposal, -1, self.x, self._p)
        self._Ap = backend.axpby(1, self.r, -1, self._problem.weighted(r, self._Ap), self._Ap)
        self._prior.set_direction(self._p)
        self._t = t = self._search() if self.is_relaxed else backend.scalar(1)
        self.x = backend.axpby(1, self.x, t, self._p, self.x)
        self.r = backend.axpby(1, self.r, -t, self._Ap, self.r)
        self._prior.move(t)
        if box:  # against rounding
            self.x = box.clip(self.x, self.x)

    def _search(self) -> Scalar:
        backend, kappa, one = self._backend, self._kappa, self._backend.scalar(1)
        data_descent, data_curvature = (backend.dot(a, self._Ap) for a in (self.r, self._Ap))

        def descent_at(t: Scalar) -> Scalar:
            return data_descent - t * data_curvature - kappa * self._prior.slope(t)

        descent = descent_at(backend.scalar(0))
        curvature = data_curvature + kappa * backend.dot(self._prior.Lp, self._prior.Lp)
        t, _ = line_search(backend, descent_at, descent, curvature, None, _TRIALS)
        return backend.xp.minimum(t, one)

    def lag(self, size: Callable[[Array], Scalar]) -> Scalar:
        """How far x stopped short of the last proposal, in the given norm."""
        return (1 - self._t) * size(self._p)

    def y_and_z(self) -> tuple[Array, Array]:
        """y and the subgradient of R there. This ends the search, as z takes its workspace."""
        y, kappa = self._prior.y(), self._kappa
        return y, self._backend.axpby(kappa, self._prior.v, -kappa, y, self._prior.v)

    def objective(self) -> Objective:
        if not self.is_relaxed:
            return objective(self._problem, self.r, self._prior.v)
        return relaxed_objective(self._problem, self._kappa, self.r, self._prior.v, self._prior.y())
