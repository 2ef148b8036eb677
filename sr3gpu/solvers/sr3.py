"""The entry point, which picks the algorithm for a problem."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import on_input_device
from sr3gpu.losses import Loss
from sr3gpu.solvers.admm import solve_original
from sr3gpu.solvers.alternating import alternating_states
from sr3gpu.solvers.arguments import least_squares, posed
from sr3gpu.solvers.convexity import looks_convex
from sr3gpu.solvers.driver import ADVICE, Callback, Driver, State
from sr3gpu.solvers.eliminated import eliminated_states
from sr3gpu.solvers.fista import solve_by_gradient
from sr3gpu.solvers.graduation import graduated
from sr3gpu.solvers.handover import Handover
from sr3gpu.solvers.modelled import can_model
from sr3gpu.solvers.openings import Opening, from_relaxed, from_stronger
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.result import Result
from sr3gpu.solvers.scales import automatic_kappa, nonconvex_kappa
from sr3gpu.solvers.spectral import can_step, spectral_opening

METHODS = ("auto", "lsqr", "inexact-lsqr")


@on_input_device
def sr3(
    A: Any,
    b: Array,
    reg: Any,
    L: Any = None,
    *,
    kappa: float | Sequence[float | None] | None = None,
    method: str = "auto",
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
    """Minimise ½‖Ax − b‖² + R(Lx) or, given κ, ½‖Ax − b‖² + (κ/2)‖Lx − y‖² + R(y) over x and y.

    Args:
        A: A matrix, dense or sparse, or a linear operator.
        b: The data. Its namespace, device and precision are those of the whole solve. With
            one more axis at the end, it is several right-hand sides, and x has that axis too.
        reg: The regulariser R, or a list whose sum it is. `L` and `kappa` may then be lists too.
        L: A matrix or operator; by default the identity.
        kappa: The strength of the coupling. By default, as with ``math.inf``, no relaxation is
            left, except a slight one for a nonconvex R with an L or bounds.
        method: For a relaxed problem, which may be only the opening. ``"lsqr"`` solves each x-step
            to tolerance, and ``"inexact-lsqr"`` only until y stagnates. ``"auto"`` eliminates y if
            R is convex, and is otherwise the latter.
        loss: `Huber` or `Poisson`, in place of ½‖Ax − b‖². R must then be convex.
        real: Keep x real although A or b is complex, as `bounds` also do.
        bounds: (low, high), which hold exactly on x. Each is a number, an array or None.
        weights: w in ½Σ wᵢ(Ax − b)ᵢ². A weight of 0 masks its datum, which may then be NaN.
        x0: A warm start. For a nonconvex R it replaces the search for a good basin. One that is
            hopelessly worse than 0 is not used.
        tol: The relative imbalance between the pulls of the data and of R at which to stop. The
            objective is then typically within tol of its minimum.
        callback: Called with ``state.x`` and ``state.iteration``; a true answer stops the run.
        progress: Show a progress bar.
    """
    driver = Driver("sr3", tol, max_iter, callback, progress)
    _checks.choice(method, "method", METHODS)
    fit = least_squares(A, b, x0, weights, loss=loss, real=real or bounds is not None)
    problem, common_kappa = posed(fit, reg, L, kappa, bounds)
    result = problem.presented(_solve(problem, common_kappa, method, driver))
    if isinstance(kappa, Sequence):
        return replace(result, kappa=[own or result.kappa for own in kappa])
    return replace(result, kappa=float(kappa)) if kappa else result


def _solve(problem: Problem, kappa: float | None, method: str, driver: Driver) -> Result:
    if kappa is not None and kappa < math.inf:
        return solve_relaxed(problem, kappa, method, driver)
    if problem.reg.convex is None:
        problem = replace(problem, reg=replace(problem.reg, convex=looks_convex(problem)))
    if problem.reg.convex:
        return solve_unrelaxed(problem, method, driver)
    if problem.loss:
        raise ValueError("a loss needs a convex reg: use L1, or mask the outliers with weights")
    return _solve_nonconvex(problem, method, driver, may_relax=kappa is None)


def solve_relaxed(problem: Problem, kappa: float, method: str, driver: Driver) -> Result:
    algorithm = functools.partial(
        _relaxed_states, kappa=kappa, method=method, by_distance=driver.by_distance
    )

    def states() -> Iterator[State]:
        start = Handover(problem.x0)
        if method == "auto" and problem.reg.convex and not can_model(problem):
            start = yield from from_stronger(algorithm, problem, start)
        yield from algorithm(problem, start)

    return driver.run(problem, states(), f"{ADVICE} A smaller kappa is quicker.")


def solve_unrelaxed(
    problem: Problem, method: str, driver: Driver, z0: Array | None = None
) -> Result:
    """Open in the way that is quickest when it works, and leave the rest to multipliers."""

    def opening(problem: Problem, start: Handover) -> Opening:
        # Only multipliers can handle a loss, and with a tight A their steps are as cheap as any.
        if problem.loss or (problem.is_tight and problem.stiffness):
            return start
        if method == "auto" and can_step(problem):
            return (yield from spectral_opening(problem, start))
        may_fit = problem.reg.constraint and not problem.is_flat
        if start.z is None and (method != "auto" or may_fit):
            states = _relaxed_states(problem, start, automatic_kappa(problem), method)
            return (yield from from_relaxed(problem, states, driver.tol))
        return start

    return replace(
        solve_original(problem, driver, z0=z0, opening=opening), kappa=math.inf, rho=None
    )


def _solve_nonconvex(problem: Problem, method: str, driver: Driver, may_relax: bool) -> Result:
    """Multipliers need not settle here, so only a prox on x itself can remove the relaxation."""
    if problem.standard_form and not problem.box:
        return replace(solve_by_gradient(problem, driver, ADVICE), kappa=math.inf)
    if not may_relax:
        raise ValueError(
            "kappa must be finite for a nonconvex reg with an L, bounds or other terms"
        )
    kappa = nonconvex_kappa(problem)

    def states() -> Iterator[State]:
        start = yield from graduated(problem, Handover(problem.x0))
        yield from _relaxed_states(problem, start, kappa, method)

    return replace(driver.run(problem, states(), ADVICE), kappa=kappa)


def _relaxed_states(
    problem: Problem, start: Handover, kappa: float, method: str, by_distance: bool = False
) -> Iterator[State]:
    if method == "auto" and problem.reg.convex:
        return eliminated_states(problem, start, kappa, by_distance)
    return alternating_states(problem, start, kappa, inexact=method != "lsqr")
