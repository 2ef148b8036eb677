"""A loss as one more of ADMM's splittings, whose y stands for the residual b − Ax.

The x-step then has no data term of its own.
"""

import math
from dataclasses import replace

from sr3gpu._types import Array, Scalar
from sr3gpu.operators import BoundOperator
from sr3gpu.solvers.couplings import SplitCoupling
from sr3gpu.solvers.descent import Descent
from sr3gpu.solvers.problem import Problem

_LOW_POWER = 0.1  # whose mean is hardly moved by outliers


def descent_without_data(problem: Problem, x0: Array | None) -> Descent:
    backend, shape = problem.backend, problem.A.in_shape
    r, pull = backend.zeros((1,)), backend.zeros(shape)
    nothing = BoundOperator(backend, lambda x, out: r, lambda r, out: pull, shape, (1,))
    return Descent(replace(problem, A=nothing), problem.start_from(x0)[0], backend.zeros((1,)))


class DataCoupling(SplitCoupling):
    def __init__(self, problem: Problem, x: Array) -> None:
        assert problem.loss is not None
        super().__init__(problem.A.scaled(-1), problem.loss, 1.0, x, shift=problem.b)

    @property
    def can_rescale(self) -> bool:
        return False  # the x-step's inverse holds AᵀA as it is

    def update(self, over_relaxation: float) -> None:
        """Only small numbers go into u and the mismatch, as y may hold outliers of any size."""
        if not self.reg.gap:
            return super().update(over_relaxation)
        axpby = self.backend.axpby
        mismatch = axpby(1, self.v, -1, self.u, self.v)
        push = axpby(over_relaxation, mismatch, 1, self.u, self._Lp)
        self.u = self.reg.gap(axpby(1, self.y, 1, push, self.u), 1 / self.weight, self.u)
        move = axpby(1, push, -1, self.u, push)
        self.y = axpby(1, self.y, 1, move, self.y)
        self.v = self.backend.combine(1, mismatch, -1, move, 1, self.u, mismatch)
        return None

    def force(self) -> Scalar:
        """The norm of the loss's derivative at y, which for least squares is that of y."""
        return self.weight * self.backend.norm(self.u)

    def data_pull(self) -> Array:
        """Aᵀ times that derivative."""
        pull = self.multiplier_pull()
        return self.backend.scale(-self.weight, pull, pull)

    def misfit_of_y(self) -> tuple[Scalar, Scalar]:
        """How far y is from the residual, relative to its usual size, and what that is worth."""
        backend, mismatch, count = self.backend, self.mismatch(), math.prod(self.L.out_shape)
        usual = (backend.power_sum(self.y, _LOW_POWER) / count) ** (1 / _LOW_POWER)
        yardstick = backend.xp.maximum(self.force(), math.sqrt(count) * usual)
        error = backend.ratio(backend.norm(mismatch), yardstick)
        return error, self.weight * backend.dot(self.u, mismatch)
