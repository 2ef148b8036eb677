"""How far a point is from the minimiser: the one meaning of `tol` for regularised problems."""

import math
from typing import NamedTuple

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.scales import bound_weight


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
    quadratic = residual**2 / 2 + coupling
    return Objective(quadratic + penalty, quadratic + abs(penalty), residual, abs(penalty))


def relaxed_objective(problem: Problem, kappa: float, r: Array, Lx: Array, y: Array) -> Objective:
    return objective(problem, r, y, kappa / 2 * problem.backend.distance(Lx, y) ** 2)


def imbalance(
    problem: Problem,
    data_pull: Array,
    prior_pull: Array,
    residual: Scalar,
    noise: Scalar,
    harmless: Scalar | None = None,
) -> Scalar:
    """The mismatch of the pulls Aᵀ(b − Ax) and Lᵀz on x, which cancel at the minimiser.

    Measuring it against their own size, rather than against ‖Aᵀb‖, keeps the test strict when A is
    ill-conditioned and λ is small. Rounding is forgiven: that of Aᵀr in full, and that of Lᵀz, a
    difference of terms of size `noise`, up to 1% of the pulls or what is known to be `harmless`.
    """
    backend, xp, eps = problem.backend, problem.backend.xp, problem.backend.eps
    size = xp.maximum(backend.norm(data_pull), backend.norm(prior_pull))
    most = size / 100 if harmless is None else xp.maximum(size / 100, harmless)
    rounding = 8 * eps * problem.A_spectrum.largest * residual + xp.minimum(2 * eps * noise, most)
    mismatch = backend.distance(data_pull, prior_pull) - rounding
    return backend.ratio(xp.maximum(mismatch, backend.scalar(0)), size)


def record(
    problem: Problem, found: Objective, error: Scalar, judged: Objective | None = None
) -> dict[str, Scalar]:
    """An entry for the history.

    Where the data can be fitted exactly at no penalty, both pulls vanish with the objective. Then
    that is the test, on `judged` if given: the residual must be tol/10⁴ of ‖b‖, or rounding.
    """
    backend, xp, judged = problem.backend, problem.backend.xp, judged or found
    left = backend.ratio(xp.sqrt(2 * judged.size), problem.b_norm) - 4 * backend.eps
    exact_fit = xp.minimum(error, 1e4 * xp.maximum(left, backend.scalar(0)))
    applies = (problem.b_norm > 0) & (judged.penalty <= judged.size / 2)
    return {
        "objective": found.value,
        "residual": found.residual,
        "error": backend.select(applies, exact_fit, error),
    }


def duality_gap(
    problem: Problem, found: Objective, r: Array, data_pull: Array, kappa: float = math.inf
) -> dict[str, Scalar]:
    """The history's bound on the objective's excess, or nothing where there is no true one.

    A dual point needs Lᵀz = Aᵀr, so L must be the identity. Scaling r makes it feasible.
    """
    if problem.reg.dual is None or problem.box or not problem.standard_form:
        return {}
    backend = problem.backend
    scale, conjugate = problem.reg.dual(data_pull)
    squares = found.residual**2 + backend.dot(data_pull, data_pull) / kappa
    dual_value = scale * backend.dot(problem.b, r) - scale**2 * squares / 2 - conjugate
    return {"gap": backend.xp.maximum(found.value - dual_value, backend.scalar(0))}


class Assessor:
    """Measures points of the relaxed problem, and keeps the y and z of the last."""

    def __init__(self, problem: Problem, kappa: float) -> None:
        empty, A, L = problem.backend.empty, problem.A, problem.L
        self._problem, self._kappa = problem, kappa
        self._y, self._z, self._prior_pull = (
            empty(L.out_shape),
            empty(L.out_shape),
            empty(A.in_shape),
        )
        if problem.box:
            self._r, self._data_pull = empty(A.out_shape), empty(A.in_shape)
            self._scratch = empty(A.in_shape), empty(A.in_shape)

    def solution(self) -> tuple[Array, Array]:
        return self._y, self._z

    def measure(self, x: Array, r: Array, Lx: Array, data_pull: Array) -> dict[str, Scalar]:
        problem, backend, kappa = self._problem, self._problem.backend, self._kappa
        self._y = problem.reg.prox(Lx, 1 / kappa, self._y)
        found = relaxed_objective(problem, kappa, r, Lx, self._y)
        self._z = backend.scale(kappa, backend.axpby(1, Lx, -1, self._y, self._z), self._z)
        pull = problem.L.adjoint(self._z, self._prior_pull)
        if problem.box:  # the bounds take up what pushes against them
            net = backend.axpby(1, data_pull, -1, pull, out=pull)
            net = problem.box.limit(net, x, bound_weight(problem, kappa), self._scratch)
            pull = backend.axpby(1, data_pull, -1, net, out=net)
        noise = kappa * problem.L_spectrum.largest * backend.norm(self._y)
        error = imbalance(problem, data_pull, pull, found.residual, noise)
        return record(problem, found, error) | duality_gap(problem, found, r, data_pull, kappa)

    def measure_nearby(self, point: Array, x: Array, r: Array, Lx: Array) -> dict[str, Scalar]:
        """Measure `point`, given the r and Lx of an x close to it."""
        problem, backend = self._problem, self._problem.backend
        change = backend.axpby(1, point, -1, x, self._scratch[0])
        r = backend.axpby(1, r, -1, problem.A.forward(change, self._r), self._r)
        Lx = backend.axpby(1, Lx, 1, problem.L.forward(change, self._z), self._z)
        return self.measure(point, r, Lx, problem.A.adjoint(r, self._data_pull))
