"""SR3's two steps with a multiplier that removes the relaxation, which is ADMM:

    x ← towards argmin ½‖Ax − b‖² + (ρ/2)‖Lx − y + u‖²      by a few warm-started CG steps
    y ← prox of R/ρ at L̂x + u,   where L̂x = y + α(Lx − y)
    u ← u + L̂x − y

Bounds and a loss are further splittings of the same kind.
"""

import itertools
import math
from collections.abc import Iterator

from sr3gpu._types import Array
from sr3gpu.operators import identity
from sr3gpu.solvers.admm_tuner import AdmmTuner
from sr3gpu.solvers.couplings import SplitCoupling
from sr3gpu.solvers.descent import Descent
from sr3gpu.solvers.direct_step import DirectStep, TightStep, is_direct
from sr3gpu.solvers.driver import Entry, State
from sr3gpu.solvers.examiner import Examiner
from sr3gpu.solvers.handover import Handover
from sr3gpu.solvers.loss_splitting import DataCoupling, descent_without_data
from sr3gpu.solvers.preconditioning import Preconditioners
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.scales import bound_weight, first_rho

_OVER_RELAXATION = 1.8
_STEPS_PER_LOOK = 8


def split_states(
    problem: Problem, start: Handover, inverses: Preconditioners, rho: float | None
) -> Iterator[State]:
    weight = rho or start.rho or first_rho(problem)
    x_step = _x_step(problem, start.x)
    couplings = split_couplings(problem, weight, x_step.x, start)
    prior, data = couplings[0], DataCoupling(problem, x_step.x) if problem.loss else None
    tuner, examiner = AdmmTuner(inverses, couplings, rho is None, data), Examiner(problem)
    moving = [*couplings, data] if data else couplings

    def x() -> Array:
        if isinstance(x_step, TightStep) and problem.standard_form and not problem.box:
            return prior.y  # which is sparse, and fits about as well
        return point_of(problem, x_step.x, couplings)

    def measure() -> Entry:
        if data:
            return examiner.measure(x_step.x, data.y, data.data_pull(), couplings, data)
        if isinstance(x_step, DirectStep) and iteration:
            x_step.refresh()
        return examiner.measure(x_step.x, x_step.r, x_step.data_pull, couplings)

    def confirm(entry: Entry, tol: float) -> tuple[Entry, Array]:
        entry, point = examiner.confirm(entry, tol, point_of(problem, x_step.x, couplings))
        for coupling in filter(None, [prior, data]):  # in case the run goes on
            coupling.catch_up(x_step.x)
        return entry, point

    for iteration in itertools.count():
        due, steps = iteration % _STEPS_PER_LOOK == 0, start.steps + x_step.steps
        yield State(x, steps, measure, prior.y_and_z, due, confirm, rho=prior.weight)
        reviews, unsolved = (iteration + 1) % _STEPS_PER_LOOK == 0, 0.0
        if reviews and tuner.exact_pays(start.steps + max(x_step.steps, iteration)):
            x_step = x_step.as_descent() if isinstance(x_step, DirectStep) else x_step
        with problem.backend.fused():
            if isinstance(x_step, DirectStep):
                x_step.take(couplings, tuner.precondition)
            else:
                unsolved = _descend(x_step, moving, tuner, reviews)
            for coupling in moving:
                coupling.update(_OVER_RELAXATION)
        if reviews:
            tuner.review(unsolved)


def _x_step(problem: Problem, x0: Array | None) -> DirectStep | Descent:
    if problem.loss:
        return descent_without_data(problem, x0)
    if is_direct(problem):
        return DirectStep(problem, x0)
    if problem.is_tight:
        return TightStep(problem, x0)
    return Descent(problem, *problem.start_from(x0))


def split_couplings(
    problem: Problem, weight: float, x: Array, start: Handover
) -> list[SplitCoupling]:
    """For R, and then for any bounds."""
    prior = SplitCoupling(problem.L, problem.reg, weight, x, start.z)
    if problem.box is None:
        return [prior]
    same, walls = identity(problem.backend, problem.A.in_shape), problem.box.as_regularizer()
    mu, scales = bound_weight(problem, weight), problem.units(weight)
    return [prior, SplitCoupling(same, walls, mu, x, start.wall_force, scales)]


def point_of(problem: Problem, x: Array, couplings: list[SplitCoupling]) -> Array:
    """What stands for x outside the loop, where any bounds must hold exactly."""
    if problem.box is None:
        return x
    return problem.box.clip(couplings[1].plain(couplings[1].y), problem.backend.empty(x.shape))


def _descend(
    descent: Descent, couplings: list[SplitCoupling], tuner: AdmmTuner, reviews: bool
) -> float:
    """The x-step. For a review, it also returns the share of its gradient that it left."""
    descent.restart()
    for step in range(tuner.inner_steps):
        descent.aim(couplings, tuner.precondition)
        if step == 0:
            first_slope = descent.slope
        descent.advance(couplings)
    if not reviews:
        return 0.0
    descent.aim(couplings, tuner.precondition)
    return math.sqrt(abs(float(couplings[0].backend.ratio(descent.slope, first_slope))))
