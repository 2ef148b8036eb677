"""The relaxed problem for a convex R, with y eliminated.

With y = prox(Lx), the relaxed objective is smooth in x, with gradient

    Aᵀ(Ax − b) + κLᵀ(Lx − prox(Lx)),

and conjugate gradients minimise it directly. Bounds are one more term of the same kind, made exact
by the method of multipliers (Hestenes, 1969).
"""

from sr3gpu._types import Array
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.terms import terms_of
from sr3gpu.solvers.stages import Record, State, States, WarmStart
from sr3gpu.solvers.steps.conjugate_gradients import ConjugateGradients
from sr3gpu.solvers.steps.couplings import EliminatedCoupling
from sr3gpu.solvers.steps.preconditioning import Preconditioners
from sr3gpu.solvers.stopping.relaxed import RelaxedCriterion

_STEPS_PER_CHECK = 8  # as a check stalls a device
_STEPS_PER_MULTIPLIER = 16  # and per check with bounds, where one costs a pair of products
# A coupling only curves where y is held still, so for the preconditioner it has less weight.
_ACTIVE = 3  # about one entry in so many


def eliminated(problem: Problem, start: WarmStart, kappa: float) -> States:
    cg = ConjugateGradients(problem, *problem.start_from(start.x))
    criterion, terms = RelaxedCriterion(problem, kappa), terms_of(problem, kappa)
    prior = EliminatedCoupling(terms[0], cg.x)
    bounds = [EliminatedCoupling(term, cg.x, start.bound_z) for term in terms[1:]]
    couplings = [prior, *bounds]
    inverse = Preconditioners(problem, eager=False).rough([c.as_term(_ACTIVE) for c in couplings])

    def x() -> Array:
        return bounds[0].unscaled(bounds[0].y()) if bounds else cg.x

    def measure() -> Record:
        if bounds:
            return criterion.measure_nearby(x(), cg.x, cg.r, prior.v)
        return criterion.measure(cg.x, cg.r, prior.v, cg.At_r)

    def confirm(record: Record, tol: float) -> tuple[Record, Array]:
        return criterion.confirm(record, tol, x())

    while True:
        due = cg.steps % (_STEPS_PER_MULTIPLIER if bounds else _STEPS_PER_CHECK) == 0
        yield State(x, start.steps + cg.steps, measure, criterion.y_and_z, due, confirm)
        with problem.backend.fused():
            if bounds and due:
                bounds[0].update_multiplier(cg.x)
                cg.restart()
            cg.choose_direction(couplings, inverse)
            cg.minimize_along_it(couplings)
