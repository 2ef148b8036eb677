"""The objective at a point, from its residual r and a y."""

from typing import NamedTuple

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.problem.base import Problem


class Objective(NamedTuple):
    value: Scalar
    size: Scalar  # the same with |R| for R, as a user's R may be negative
    residual: Scalar  # ‖Ax − b‖
    penalty: Scalar  # |R|

    def exceeds(self, other: "Objective", eps: float) -> bool:
        """Whether this is higher by more than rounding. The host reads the answer."""
        return bool(self.value > other.value + 4 * eps * other.size)


def objective(problem: Problem, r: Array, y: Array, coupling: Scalar | float = 0.0) -> Objective:
    penalty, residual = problem.reg.value(y), problem.backend.norm(r)
    misfit = (problem.loss.value(r) if problem.loss else residual**2 / 2) + coupling
    return Objective(misfit + penalty, misfit + abs(penalty), residual, abs(penalty))


def relaxed_objective(problem: Problem, kappa: float, r: Array, Lx: Array, y: Array) -> Objective:
    return objective(problem, r, y, kappa / 2 * problem.backend.distance(Lx, y) ** 2)
