"""Easier problems, solved roughly, that start a solver near the answer to the real one."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

from sr3gpu._types import Array
from sr3gpu.solvers.driver import Entry, State
from sr3gpu.solvers.handover import Algorithm, Handover
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.scales import balanced_weight

Opening = Generator[State, None, Handover]

_BRISK = 1e-2  # the prior's stiffness over the data's, at which a run needs no stronger R
_LAM_FACTOR = 10.0  # between stages
_MOST_STAGES = 20  # which bounds the cost of a λ that is lost in rounding
_STEADY = 0.8  # of the objective two looks ago: above this, it is not on its way to 0


def from_stronger(algorithm: Algorithm, problem: Problem, start: Handover) -> Opening:
    """Approach a small λ from above.

    Where A leaves x free, only R moves it, at a pace set by λ. A stronger R gets it there quickly,
    and each weaker one then has little left to do.
    """
    if start.x is not None or problem.is_flat or problem.is_tight or not problem.stiffness:
        return start
    stages = math.log(_BRISK * balanced_weight(problem) / problem.stiffness, _LAM_FACTOR)
    for stage in range(min(int(stages), _MOST_STAGES), 0, -1):
        stronger = replace(problem, reg=problem.reg.times(_LAM_FACTOR**stage))
        start = yield from _roughly(problem, algorithm(stronger, start), 0.1, most_steps=200)
        assert start.z is not None
        start = start._replace(z=start.z / _LAM_FACTOR)
    return start


def from_relaxed(problem: Problem, states: Iterator[State], tol: float) -> Opening:
    """Follow a relaxed problem for as long as the relaxation does not matter.

    It does not if the data can be fitted within a constraint. The objective then falls to 0, and
    does so sooner without multipliers.
    """
    objectives = [math.inf, math.inf]
    for state in states:
        if state.due:
            entry = state.measure()
            if float(entry["error"]) <= tol and problem.reg.constraint:  # and z is 0, if it fits
                return _handover(state)._replace(z=None)
            if float(entry["objective"]) > _STEADY * objectives[-2]:
                break
            objectives.append(float(entry["objective"]))
            state = replace(state, measure=entry.copy)
        yield provisional(problem, state)
    return _handover(state)


def _roughly(problem: Problem, states: Iterator[State], tol: float, most_steps: int) -> Opening:
    for step, state in enumerate(states):
        if state.due and (float(state.measure()["error"]) <= tol or step >= most_steps):
            break
        if step:
            yield replace(provisional(problem, state), due=False)
    return _handover(state)


def _handover(state: State) -> Handover:
    assert state.y_and_z is not None
    return Handover(1 * state.x(), int(state.inner_iterations), state.y_and_z()[1], rho=state.rho)


def provisional(problem: Problem, state: State) -> State:
    """A state on another problem, with the objective of this one. It never counts as converged."""
    backend = problem.backend

    def measure() -> Entry:
        entry, Lx = (
            state.measure(),
            problem.L.forward(state.x(), backend.empty(problem.L.out_shape)),
        )
        loss = problem.loss and problem.loss.value(problem.residual(state.x()))
        objective = (entry["residual"] ** 2 / 2 if loss is None else loss) + problem.reg.value(Lx)
        return {"objective": objective, "residual": entry["residual"], "error": entry["error"]}

    def confirm(entry: Entry, tol: float) -> tuple[Entry, Array]:
        return entry | {"error": backend.scalar(max(1, 2 * tol))}, state.x()

    return replace(state, measure=measure, confirm=confirm)
