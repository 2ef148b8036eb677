"""Continuation: a series of easier problems, solved roughly, that leads to the real one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from sr3gpu._types import Array
from sr3gpu.solvers.algorithms.admm import admm_step, feasible, splittings_of
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.objective import relaxed_objective
from sr3gpu.solvers.problem.scales import automatic_kappa, balanced_weight, nonconvex_kappa
from sr3gpu.solvers.stages import Record, Stage, State, States, WarmStart, in_turn
from sr3gpu.solvers.steps.conjugate_gradients import ConjugateGradients
from sr3gpu.solvers.steps.preconditioning import Preconditioners
from sr3gpu.solvers.stopping.unrelaxed import UnrelaxedCriterion

_LARGE_ENOUGH = 1e-2  # R's curvature over the data's, at which a run needs no larger λ first
_LAM_FACTOR = 10.0  # from one problem to the next
_MOST_LAMS = 20  # which bounds the cost of a λ that is lost in rounding
_ROUGH_TOL, _ROUGH_STEPS = 0.1, 200  # for each of them, since the next undoes any finer work

_STEADY = 0.8  # of the objective two checks ago: above this, it is not on its way to 0

_RHO_FACTOR = 1.1  # in a step. Slower finds no better minima
_MOST_RHOS = 300  # which span twelve decades
_STEPS_PER_STATE = 5  # so that the search does not use up a small `max_iter`
_CG_STEPS = 3


def in_lam(problem: Problem, start: WarmStart, stages: Sequence[Stage]) -> States:
    """Approach a small λ from above (Hale, Yin and Zhang, 2008), by those stages at each λ.

    Where A leaves x free, only R moves it, at a pace set by λ. A larger λ gets it there quickly,
    and each smaller one then has little left to do.
    """
    if start.x is not None or problem.is_flat or problem.is_tight or not problem.reg_curvature:
        return start
    count = math.log(_LARGE_ENOUGH * balanced_weight(problem) / problem.reg_curvature, _LAM_FACTOR)
    for power in range(min(int(count), _MOST_LAMS), 0, -1):
        easier = replace(problem, reg=problem.reg.times(_LAM_FACTOR**power))
        start = yield from _roughly(problem, in_turn(stages, easier, start))
        assert start.z is not None
        start = start._replace(z=start.z / _LAM_FACTOR)
    return start


def _roughly(problem: Problem, states: Iterator[tuple[str, State]]) -> States:
    for step, (_, state) in enumerate(states):
        if state.due and (float(state.measure()["error"]) <= _ROUGH_TOL or step >= _ROUGH_STEPS):
            break
        if step:
            yield replace(_provisional(problem, state), due=False)
    return state.warm_start()


def while_falling(
    problem: Problem, start: WarmStart, relaxed: Callable[..., States], tol: float
) -> States:
    """Follow an algorithm for the `relaxed` problem, for as long as its objective heads for 0.

    It does if the data can be fitted within a constraint. The relaxation then changes nothing, and
    multipliers would only slow the way there.
    """
    if start.z is not None:
        return start
    objectives = [math.inf, math.inf]
    for state in relaxed(problem, start, kappa=automatic_kappa(problem)):
        if state.due:
            record = state.measure()
            if float(record["error"]) <= tol and problem.reg.constraint:  # and z is 0, if it fits
                return state.warm_start()._replace(z=None)
            if float(record["objective"]) > _STEADY * objectives[-2]:
                break
            objectives.append(float(record["objective"]))
            state = replace(state, measure=record.copy)
        yield _provisional(problem, state)
    return state.warm_start()


def in_rho(problem: Problem, start: WarmStart) -> States:
    """Find a good basin of a nonconvex R, by ADMM with a ρ that keeps growing.

    While ρ is small the threshold is high, and only what matters most gets into y. The multiplier
    sums the gradient on everything else, so an entry that is needed enters in the end, and one that
    others have made needless leaves. As ρ grows, the support freezes.

    From a given x only the last steps are run, and it is kept unless they improve on it.
    """
    is_warm = start.x is not None and bool(problem.backend.xp.any(start.x != 0))
    last, first = nonconvex_kappa(problem), balanced_weight(problem)
    if not is_warm:  # a threshold above every entry
        first = min(problem.reg_curvature or first / 100, first) / 10
    count = min(round(math.log(last / first, _RHO_FACTOR)), _MOST_RHOS)
    cg = ConjugateGradients(problem, *problem.start_from(start.x))
    inverses = Preconditioners(problem)
    splittings = splittings_of(problem, last / _RHO_FACTOR**count, cg.x, start)
    (prior, *bounds), criterion = splittings, UnrelaxedCriterion(problem)
    for bound in bounds:  # with a larger weight, bounds that x is well within would hold it still
        bound.reweigh(prior.weight * (problem.L_spectrum.typical**2 or 1))
    invert = inverses.exact if inverses.exact_pays(count * _CG_STEPS) else inverses.rough

    def x() -> Array:
        return feasible(problem, cg.x, splittings)

    def measure() -> Record:
        return criterion.measure(cg.x, cg.r, cg.At_r, splittings)

    for step in range(count):
        if step % _STEPS_PER_STATE == 0:
            yield _provisional(problem, State(x, cg.steps, measure, prior.y_and_z, due=False))
        admm_step(cg, splittings, invert([s.as_term() for s in splittings]), _CG_STEPS, alpha=1)
        for splitting in splittings:
            splitting.reweigh(_RHO_FACTOR * splitting.weight)
    found = min([x(), start.x], key=lambda x: _value(problem, last, x)) if is_warm else x()
    return WarmStart(found, cg.steps)


def _value(problem: Problem, kappa: float, x: Array) -> float:
    x, r = problem.start_from(x)
    Lx = problem.L.forward(x, problem.backend.empty(problem.L.out_shape))
    y = problem.reg.prox(Lx, 1 / kappa, problem.backend.empty(Lx.shape))
    return float(relaxed_objective(problem, kappa, r, Lx, y).value)


def _provisional(problem: Problem, state: State) -> State:
    """A state on another problem, with the objective of this one. It never counts as converged."""
    backend = problem.backend

    def measure() -> Record:
        record = state.measure()
        Lx = problem.L.forward(state.x(), backend.empty(problem.L.out_shape))
        loss = problem.loss and problem.loss.value(problem.residual(state.x()))
        objective = (record["residual"] ** 2 / 2 if loss is None else loss) + problem.reg.value(Lx)
        return {"objective": objective, "residual": record["residual"], "error": record["error"]}

    def confirm(record: Record, tol: float) -> tuple[Record, Array]:
        return record | {"error": backend.scalar(max(1, 2 * tol))}, state.x()

    return replace(state, measure=measure, confirm=confirm)
