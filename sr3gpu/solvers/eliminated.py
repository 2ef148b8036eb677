"""SR3 in a single loop, for convex R.

With y = prox(Lx) eliminated, the relaxed objective is smooth in x, with gradient

    Aᵀ(Ax − b) + κLᵀ(Lx − prox(Lx)),

and conjugate gradients minimise it directly. Bounds are relaxed in the same way, with a multiplier
that is updated now and then to make them exact.
"""

from collections.abc import Iterator

from sr3gpu._types import Scalar
from sr3gpu.operators import identity
from sr3gpu.solvers.couplings import EliminatedCoupling
from sr3gpu.solvers.descent import Descent
from sr3gpu.solvers.driver import State
from sr3gpu.solvers.optimality import Assessor
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.scales import bound_weight

_STEPS_PER_MULTIPLIER = 16


def steps_per_look(problem: Problem) -> int:
    # A look at a bounded problem costs a pair of products.
    return _STEPS_PER_MULTIPLIER if problem.box else 8


def eliminated_states(problem: Problem, kappa: float) -> Iterator[State]:
    backend, descent, assessor = problem.backend, Descent(problem), Assessor(problem, kappa)
    couplings = [prior := EliminatedCoupling(problem.L, problem.reg, kappa, descent.x)]
    shape, mu = problem.A.in_shape, 0.0
    if problem.box:
        mu = bound_weight(problem, kappa)
        walls = EliminatedCoupling(
            identity(backend, shape), problem.box.as_regularizer(), mu, descent.x
        )
        couplings.append(walls)
    # A coupling only curves where y is held still, so it counts for less than its weight.
    precondition = problem.preconditioner(kappa / 3, mu / 4)

    def measure() -> dict[str, Scalar]:
        if problem.box:
            return assessor.measure_nearby(walls.y(), descent.x, descent.r, prior.v)
        return assessor.measure(descent.x, descent.r, prior.v, descent.data_pull)

    while True:
        x = walls.y if problem.box else lambda: descent.x
        yield State(x, descent.steps, measure, assessor.solution)
        if problem.box and descent.steps % _STEPS_PER_MULTIPLIER == 0:
            walls.update_multiplier(descent.x)
            descent.restart()
        descent.aim(couplings, precondition)
        descent.advance(couplings)
