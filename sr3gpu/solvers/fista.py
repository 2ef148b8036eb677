"""FISTA (Beck and Teboulle, 2009), the proximal gradient baseline for L = I.

A step that raises the objective is undone: with momentum, that restarts it, and without, it
shows that the step was too long. So the objective never rises, for nonconvex R too.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sr3gpu._types import Array
from sr3gpu.backends import on_input_device
from sr3gpu.solvers.arguments import regularized
from sr3gpu.solvers.driver import Callback, Driver, State
from sr3gpu.solvers.graduation import graduated
from sr3gpu.solvers.handover import Handover
from sr3gpu.solvers.momentum import Momentum
from sr3gpu.solvers.openings import from_stronger
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.proximal import ProximalStep
from sr3gpu.solvers.rescaling import in_even_units
from sr3gpu.solvers.result import Result


@on_input_device
def fista(
    A: Any,
    b: Array,
    reg: Any,
    *,
    accelerate: bool = True,
    real: bool = False,
    bounds: tuple[Any, Any] | None = None,
    weights: Array | None = None,
    x0: Array | None = None,
    tol: float = 1e-3,
    max_iter: int = 10_000,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ½‖Ax − b‖² + R(x) by accelerated proximal gradient steps with restart.

    Args:
        accelerate: False gives plain ISTA.

    The other arguments are those of `sr3`.
    """
    driver = Driver("fista", tol, max_iter, callback, progress)
    if isinstance(reg, list | tuple):
        raise TypeError("fista takes a single regulariser: use sr3 for a sum")
    problem = regularized(A, b, reg, None, bounds, x0, weights, real=real)
    if problem.box and problem.reg.convex is False:
        raise ValueError("fista cannot combine bounds with a nonconvex reg: use sr3")
    advice = "Raise max_iter, or use sr3, which is faster on ill-conditioned problems."
    return problem.presented(solve_by_gradient(problem, driver, advice, accelerate))


def solve_by_gradient(
    problem: Problem, driver: Driver, advice: str, accelerate: bool = True
) -> Result:
    algorithm = functools.partial(fista_states, accelerate=accelerate)

    def states(problem: Problem, start: Handover) -> Iterator[State]:
        if problem.reg.convex is False:
            start = yield from graduated(problem, start)
        else:
            start = yield from from_stronger(algorithm, problem, start)
        yield from algorithm(problem, start)

    if problem.box and not problem.reg.separable:  # in other units, Dykstra's alternation stalls
        problem = replace(problem, reg=replace(problem.reg, in_units=None))
    result = driver.run(problem, in_even_units(states, problem, Handover(problem.x0)), advice)
    return replace(result, kappa=None)


def fista_states(problem: Problem, start: Handover, accelerate: bool = True) -> Iterator[State]:
    backend, step = problem.backend, ProximalStep(problem)
    # The estimate is from below, and a step that proves too long raises it.
    lipschitz = 1.2 * problem.A_spectrum.norm(backend.xp) ** 2 or 1.0
    change, pull_change = backend.zeros(problem.A.in_shape), backend.zeros(problem.A.in_shape)
    ahead, momentum = backend.empty(problem.A.in_shape), Momentum()

    # The start may break a constraint, so the first iterate is one step on from it.
    new, now = step.start(start.x)
    now, steps = step.take(new, new.x, new.pull, lipschitz, now), start.steps
    while True:
        yield step.state(now, lipschitz, steps)
        beta = momentum.next() if accelerate else 0.0
        ahead = backend.axpby(1, now.x, beta, change, ahead)
        # The gradient is affine, so it extrapolates along with x.
        pull = backend.axpby(1, now.pull, beta, pull_change, new.pull)
        new, steps = step.take(now, ahead, pull, lipschitz, new), steps + 1
        if new.objective.exceeds(now.objective, backend.eps):
            seen = step.curvature(now, new)
            if not beta and seen <= lipschitz:  # then the rise is only rounding
                now, new = new, now
            lipschitz = max(lipschitz, 1.1 * seen) if seen > lipschitz else lipschitz
            momentum.restart()
            continue
        change = backend.axpby(1, new.x, -1, now.x, change)
        pull_change = backend.axpby(1, new.pull, -1, now.pull, pull_change)
        momentum.restart_if_overshot(backend, ahead, new.x, change)
        now, new = new, now
