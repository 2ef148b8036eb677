"""The best point so far, for an iteration whose own objective may rise."""

import math
from collections.abc import Callable

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.couplings import EliminatedCoupling
from sr3gpu.solvers.line_search import line_search
from sr3gpu.solvers.optimality import Objective, objective, relaxed_objective
from sr3gpu.solvers.problem import Problem

_TRIALS = 3  # a sharp prior bends the line more than one secant step can follow


class Incumbent:
    """Moves towards each proposal for as long as the relaxed objective falls. Residuals are linear,
    so that takes no product with A, and a point between two within the bounds is within them too.

    With κ = ∞ there is no slope to search by, and each proposal is accepted.

    Attributes:
        x, r: The point, and its residual with any weights folded in.
    """

    def __init__(self, problem: Problem, kappa: float, x: Array, r: Array) -> None:
        backend, A = problem.backend, problem.A
        self._backend, self._problem, self._kappa = backend, problem, kappa
        self.relaxed = kappa < math.inf
        self.x = backend.copy(x, backend.empty(A.in_shape))
        self.r = problem.weighted(r, backend.empty(A.out_shape))
        self.prior = EliminatedCoupling(problem.L, problem.reg, kappa, x)
        self._p, self._Ap = backend.empty(A.in_shape), backend.empty(A.out_shape)

    def approach(self, proposal: Array, r: Array) -> None:
        """`r` is the proposal's residual, with no weights."""
        backend, box = self._backend, self._problem.box
        self._p = backend.axpby(1, proposal, -1, self.x, self._p)
        self._Ap = backend.axpby(1, self.r, -1, self._problem.weighted(r, self._Ap), self._Ap)
        stretch = self.prior.look_along(self._p)
        self._t = t = self._search(stretch) if self.relaxed else backend.scalar(1)
        self.x = backend.axpby(1, self.x, t, self._p, self.x)
        self.r = backend.axpby(1, self.r, -t, self._Ap, self.r)
        self.prior.move(t)
        if box:  # against rounding
            self.x = box.clip(self.x, self.x)

    def _search(self, stretch: Scalar) -> Scalar:
        backend, kappa, one = self._backend, self._kappa, self._backend.scalar(1)
        data_descent, data_curvature = (backend.dot(a, self._Ap) for a in (self.r, self._Ap))

        def descent_at(t: Scalar) -> Scalar:
            return data_descent - t * data_curvature - kappa * self.prior.resistance(t)

        descent = descent_at(backend.scalar(0))
        curvature = data_curvature + kappa * stretch
        t, _ = line_search(backend, descent_at, descent, curvature, None, _TRIALS)
        return backend.xp.minimum(t, one)

    def lag(self, size: Callable[[Array], Scalar]) -> Scalar:
        """How far x stopped short of the last proposal, in the given norm."""
        return (1 - self._t) * size(self._p)

    def y_and_z(self) -> tuple[Array, Array]:
        """y and the subgradient of R there. This ends the search, as z takes its workspace."""
        y, kappa = self.prior.y(), self._kappa
        return y, self._backend.axpby(kappa, self.prior.v, -kappa, y, self.prior.v)

    def objective(self) -> Objective:
        if not self.relaxed:
            return objective(self._problem, self.r, self.prior.v)
        return relaxed_objective(self._problem, self._kappa, self.r, self.prior.v, self.prior.y())
