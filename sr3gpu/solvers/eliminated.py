"""SR3 in a single loop, for convex R.

With y = prox(Lx) eliminated, the relaxed objective is smooth in x, with gradient

    Aᵀ(Ax − b) + κLᵀ(Lx − prox(Lx)).

Preconditioned Polak–Ribière conjugate gradients minimise it with one product with A and one with
Aᵀ a step. Keeping Ap and Lp makes the line search free of both, and no scalar leaves the device.
"""

import itertools
from collections.abc import Iterator

from sr3gpu._types import Scalar
from sr3gpu.solvers.driver import State
from sr3gpu.solvers.line_search import line_search
from sr3gpu.solvers.optimality import assess, relaxed_objective
from sr3gpu.solvers.problem import Problem

STEPS_PER_LOOK = 8


def eliminated_states(problem: Problem, kappa: float) -> Iterator[State]:
    backend, A, L, prox = problem.backend, problem.A, problem.L, problem.reg.prox
    # The coupling only curves where y is held at 0, so it counts for less than κ.
    precondition = problem.preconditioner(kappa / 3) or backend.copy
    x, r = problem.start()
    Lx, y = L.forward(x, backend.empty(L.out_shape)), backend.empty(L.out_shape)
    p, smoothed, data_pull, prior_pull = (backend.zeros(A.in_shape) for _ in range(4))
    Ap, Lp, scratch = (
        backend.empty(A.out_shape),
        backend.empty(L.out_shape),
        backend.empty(L.out_shape),
    )
    last_slope, stretch = backend.scalar(0), backend.scalar(1)

    def measure() -> dict[str, Scalar]:
        objective = relaxed_objective(problem, kappa, r, Lx, y)
        return assess(problem, kappa, objective, y, data_pull, prior_pull)

    def descent_at(t: Scalar) -> Scalar:
        moved = backend.axpby(1, Lx, t, Lp, out=scratch)
        y_change = backend.axpby(1, prox(moved, 1 / kappa, moved), -1, y, out=moved)
        return descent - t * curvature + kappa * backend.dot(Lp, y_change)

    for step in itertools.count():
        y = prox(Lx, 1 / kappa, y)
        data_pull = A.adjoint(r, data_pull)
        prior_pull = L.adjoint(backend.axpby(kappa, Lx, -kappa, y, out=Lp), prior_pull)
        yield State(x, y, step, measure)

        downhill = backend.axpby(1, data_pull, -1, prior_pull, out=data_pull)
        overlap = backend.dot(downhill, smoothed)
        smoothed = precondition(downhill, smoothed)
        slope = backend.dot(downhill, smoothed)
        beta = backend.xp.maximum(backend.ratio(slope - overlap, last_slope), backend.scalar(0))
        p, last_slope = backend.axpby(1, smoothed, beta, p, out=p), slope

        Ap, Lp = A.forward(p, Ap), L.forward(p, Lp)
        descent = backend.dot(downhill, p)
        curvature = backend.dot(Ap, Ap) + kappa * backend.dot(Lp, Lp)
        t, stretch = line_search(backend, descent_at, descent, curvature, stretch)
        x = backend.axpby(1, x, t, p, out=x)
        r = backend.axpby(1, r, -t, Ap, out=r)
        Lx = backend.axpby(1, Lx, t, Lp, out=Lx)
