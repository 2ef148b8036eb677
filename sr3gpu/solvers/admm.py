"""The entry point for the problem with no relaxation."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import on_input_device
from sr3gpu.losses import Loss
from sr3gpu.solvers.arguments import least_squares, posed
from sr3gpu.solvers.couplings import SplitCoupling
from sr3gpu.solvers.driver import ADVICE, Callback, Driver, Entry, State
from sr3gpu.solvers.examiner import Examiner
from sr3gpu.solvers.handover import Handover
from sr3gpu.solvers.modelled import Modelled, can_model
from sr3gpu.solvers.openings import Opening, from_stronger
from sr3gpu.solvers.preconditioning import Preconditioners
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.rescaling import in_even_units
from sr3gpu.solvers.result import Result
from sr3gpu.solvers.scales import balanced_weight
from sr3gpu.solvers.splitting import split_states


@on_input_device
def admm(
    A: Any,
    b: Array,
    reg: Any,
    L: Any = None,
    *,
    rho: float | None = None,
    loss: Loss | None = None,
    real: bool = False,
    bounds: tuple[Any, Any] | None = None,
    weights: Array | None = None,
    x0: Array | None = None,
    tol: float = 1e-3,
    max_iter: int = 10_000,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ½‖Ax − b‖² + R(Lx) for convex R, with no relaxation.

    Args:
        rho: The penalty parameter, which changes the speed but not the answer. By default it is
            chosen from the problem's scales and then adapted.
        tol: Applies to the mismatch between Lx and y as well as to the gradient.

    The other arguments are those of `sr3`.
    """
    driver = Driver("admm", tol, max_iter, callback, progress)
    if rho is not None:
        rho = _checks.positive(rho, "rho")
    fit = least_squares(A, b, x0, weights, loss=loss, real=real or bounds is not None)
    problem, _ = posed(fit, reg, L, None, bounds)
    return problem.presented(solve_original(problem, driver, rho))


def solve_original(
    problem: Problem,
    driver: Driver,
    rho: float | None = None,
    z0: Array | None = None,
    opening: Callable[[Problem, Handover], Opening] | None = None,
) -> Result:
    """Any `opening` comes before ADMM, at each strength of R."""
    if problem.reg.convex is False:
        raise ValueError("reg is not convex, which admm needs: use sr3")

    def states(problem: Problem, start: Handover) -> Iterator[State]:
        inverses = Preconditioners(problem)

        def stage(problem: Problem, start: Handover) -> Iterator[State]:
            if opening:
                start = yield from opening(problem, start)
            yield from split_states(problem, start, inverses, rho)

        if rho is None and can_model(problem):
            start = yield from _modelled_opening(problem, driver.by_distance)
            start = start._replace(rho=balanced_weight(problem))
            yield from split_states(problem, start, inverses, rho)
        else:
            yield from stage(problem, (yield from from_stronger(stage, problem, start)))

    result = driver.run(problem, in_even_units(states, problem, Handover(problem.x0, z=z0)), ADVICE)
    return replace(result, kappa=None)


def _modelled_opening(problem: Problem, by_distance: bool) -> Opening:
    run, examiner = Modelled(problem, math.inf), Examiner(problem)

    def measure() -> Entry:
        best, denoiser = run.best, run.denoiser
        couplings = [
            SplitCoupling(s.L, s.reg, s.weight, best.x, z)
            for s, z in zip(denoiser.splittings, denoiser.subgradients(), strict=True)
        ]
        return examiner.measure(best.x, best.r, run.data_pull(), couplings)

    def confirm(entry: Entry, tol: float) -> tuple[Entry, Array]:
        return examiner.confirm(entry, tol, run.best.x)

    return (yield from run.opening(measure, confirm, run.y_and_z, by_distance))
