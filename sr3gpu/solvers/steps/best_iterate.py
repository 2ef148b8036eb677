"""The best point so far, for an iteration whose own objective may rise."""

import math
from collections.abc import Callable

from sr3gpu._types import Array, Scalar
from sr3gpu.backends.records import Clamp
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
        self.x, self._p = backend.copy(x, backend.empty(A.in_shape)), backend.empty(A.in_shape)
        # A GPU can write the next x while it reads this one. A volume cannot afford the room.
        self._spare = self.x if x.ndim > 2 else backend.empty(A.in_shape)
        self.r = problem.weighted(r, backend.empty(A.out_shape))
        along, clamp = problem.L.differences, problem.reg.clamp
        is_isotropic_tv = along and clamp and clamp(1).members == len(along.axes)
        self.prior = (
            _Variation(problem, kappa, x) if is_isotropic_tv else _AnyPrior(problem, kappa, x)
        )

    def approach(self, proposal: Array, r: Array) -> None:
        """`r` is the proposal's residual, with no weights, and is overwritten."""
        backend, box = self._backend, self._problem.box
        self._p = backend.axpby(1, proposal, -1, self.x, self._p)
        Ap = backend.axpby(1, self.r, -1, self._problem.weighted(r, r), r)
        self.prior.set_direction(self._p)
        self._t = t = self._search(Ap) if self.is_relaxed else backend.scalar(1)
        self.prior.move_from(self.x, t)
        self.x, self._spare = backend.axpby(1, self.x, t, self._p, self._spare), self.x
        self.r = backend.axpby(1, self.r, -t, Ap, self.r)
        if box:  # against rounding
            self.x = box.clip(self.x, self.x)

    def _search(self, Ap: Array) -> Scalar:
        backend, kappa, one = self._backend, self._kappa, self._backend.scalar(1)
        data_descent, data_curvature = (backend.dot(a, Ap) for a in (self.r, Ap))

        def descent_at(t: Scalar) -> Scalar:
            return data_descent - t * data_curvature - kappa * self.prior.slope_from(self.x, t)

        descent = descent_at(backend.scalar(0))
        curvature = data_curvature + kappa * self.prior.curvature()
        t, _ = line_search(backend, descent_at, descent, curvature, None, _TRIALS)
        return backend.xp.minimum(t, one)

    def lag(self, size: Callable[[Array], Scalar]) -> Scalar:
        """How far x stopped short of the last proposal, in the given norm."""
        return (1 - self._t) * size(self._p)

    def y_and_z(self) -> tuple[Array, Array]:
        """y and the subgradient of R there. This ends the search, as z takes its workspace."""
        backend, Lx, kappa = self._backend, self.prior.Lx(self.x), self._kappa
        y = self._problem.reg.prox(Lx, 1 / kappa, backend.empty(Lx.shape))
        return y, backend.axpby(kappa, Lx, -kappa, y, Lx)

    def objective(self) -> Objective:
        return self.prior.objective(self.x, self.r)


class _AnyPrior(EliminatedCoupling):
    """The relaxed R along a line, from Lx and Lp."""

    def __init__(self, problem: Problem, kappa: float, x: Array) -> None:
        super().__init__(Term(problem.L, problem.reg, kappa), x)
        self._problem = problem

    def Lx(self, x: Array) -> Array:
        return self.v

    def slope_from(self, x: Array, t: Scalar) -> Scalar:
        return self.slope(t)

    def move_from(self, x: Array, t: Scalar) -> None:
        self.move(t)

    def curvature(self) -> Scalar:
        return self.backend.dot(self.Lp, self.Lp)

    def objective(self, x: Array, r: Array) -> Objective:
        if self.weight == math.inf:
            return objective(self._problem, r, self.v)
        return relaxed_objective(self._problem, self.weight, r, self.v, self.y())


class _Variation:
    """The same for total variation, from x and p. That spares a volume ten copies of itself."""

    def __init__(self, problem: Problem, kappa: float, x: Array) -> None:
        assert problem.L.differences
        assert problem.reg.clamp
        self._backend, self._L, self._along = problem.backend, problem.L, problem.L.differences
        self._clamp, self._knee = problem.reg.clamp, 1 / kappa
        self._p = x
        self.move_from(x, self._backend.scalar(0))

    def set_direction(self, p: Array) -> None:
        self._p = p

    def move_from(self, x: Array, t: Scalar) -> None:
        """Taking the penalty before x moves saves a GPU one launch."""
        line = x, t, self._p
        self._penalty = self._backend.huber_variation(
            *line, self._along, self._clamp(1), self._knee
        )

    def Lx(self, x: Array) -> Array:
        return self._L.forward(x, self._backend.empty(self._L.out_shape))

    def slope_from(self, x: Array, t: Scalar) -> Scalar:
        return self._backend.variation_slope(x, t, self._p, self._along, self._clamp(self._knee))

    def curvature(self) -> Scalar:
        backend, never = self._backend, Clamp(math.inf, len(self._along.axes))
        return backend.variation_slope(self._p, backend.scalar(0), self._p, self._along, never)

    def objective(self, x: Array, r: Array) -> Objective:
        penalty, residual = self._penalty, self._backend.norm(r)
        return Objective(value := residual**2 / 2 + penalty, value, residual, penalty)
