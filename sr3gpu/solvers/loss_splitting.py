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

    def data_pull(self) -> Array:
        """Aᵀ times the loss's derivative at y."""
        pull = self.multiplier_pull()
        return self.backend.scale(-self.weight, pull, pull)

    def misfit_of_y(self) -> tuple[Scalar, Scalar]:
        """How far y is from the residual, relative to its usual size, and what that is worth."""
        backend, xp, mismatch = self.backend, self.backend.xp, self.mismatch()
        count, force = math.prod(self.L.out_shape), self.weight * backend.norm(self.u)
        usual = (backend.power_sum(self.y, _LOW_POWER) / count) ** (1 / _LOW_POWER)
        apart = backend.norm(mismatch) - 4 * backend.eps * (
            backend.norm(self.y) + backend.norm(self.u)
        )
        error = backend.ratio(apart, xp.maximum(force, math.sqrt(count) * usual))
        return error, self.weight * backend.dot(self.u, mismatch)
