"""How far a point is from the minimiser: the one meaning of `tol` for regularised problems."""

from typing import NamedTuple

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.problem import Problem


class Objective(NamedTuple):
    value: Scalar
    size: Scalar  # the same with |R| for R, as a user's R may be negative
    residual: Scalar  # ‖Ax − b‖


def relaxed_objective(problem: Problem, kappa: float, r: Array, Lx: Array, y: Array) -> Objective:
    backend, penalty = problem.backend, problem.reg.value(y)
    residual = backend.norm(r)
    quadratic = (residual**2 + kappa * backend.distance(Lx, y) ** 2) / 2
    return Objective(quadratic + penalty, quadratic + abs(penalty), residual)


def assess(
    problem: Problem,
    kappa: float,
    objective: Objective,
    y: Array,
    data_pull: Array,
    prior_pull: Array,
) -> dict[str, Scalar]:
    """An entry for the history, given the pulls Aᵀ(b − Ax) and κLᵀ(Lx − y) on x.

    The pulls cancel at the minimiser, and the error is their mismatch. Measuring it against their
    own size, rather than against ‖Aᵀb‖, keeps the test strict when A is ill-conditioned and λ is
    small. Rounding is forgiven: that of Aᵀr in full, and that of Lx − y up to 1% of the pulls.
    """
    backend, xp, eps = problem.backend, problem.backend.xp, problem.backend.eps
    size = xp.maximum(backend.norm(data_pull), backend.norm(prior_pull))
    cancellation = 2 * eps * kappa * problem.L_spectrum.largest * backend.norm(y)
    rounding = 8 * eps * problem.A_spectrum.largest * objective.residual
    mismatch = (
        backend.distance(data_pull, prior_pull) - rounding - xp.minimum(cancellation, size / 100)
    )
    error = backend.ratio(xp.maximum(mismatch, backend.scalar(0)), size)

    # Where the minimum is 0, both pulls vanish with it. Then the objective itself is the test,
    # passed at tol⁴ of its value at x = 0.
    left = backend.ratio(xp.sqrt(2 * objective.size), problem.b_norm) - 4 * eps
    exact_fit = xp.sqrt(xp.maximum(left, backend.scalar(0)))
    error = backend.select(problem.b_norm > 0, xp.minimum(error, exact_fit), error)
    return {"objective": objective.value, "residual": objective.residual, "error": error}
