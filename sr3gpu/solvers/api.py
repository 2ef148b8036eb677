"""The solvers for regularised problems, as users call them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import on_input_device
from sr3gpu.losses import Loss
from sr3gpu.solvers.driver import Callback, Driver
from sr3gpu.solvers.problem.arguments import least_squares, posed, regularized
from sr3gpu.solvers.result import Result
from sr3gpu.solvers.select import Request, solve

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

    The algorithm follows from the problem, and ``result.stages`` names it. For a convex R and no κ
    it is ADMM. The paper's own iteration takes a `kappa` and ``method="inexact-lsqr"``.

    Args:
        A: A matrix, dense or sparse, or a linear operator.
        b: The data. Its namespace, device and precision are those of the whole solve. With
            one more axis at the end, it is several right-hand sides, and x has that axis too.
        reg: The regulariser R, or a list whose sum it is. `L` and `kappa` may then be lists too.
        L: A matrix or operator; by default the identity.
        kappa: The strength of the coupling. By default, as with ``math.inf``, no relaxation is
            left, except a slight one for a nonconvex R with an L or bounds.
        method: How to solve a relaxed problem. ``"lsqr"`` and ``"inexact-lsqr"`` are the paper's
            iteration, with each x-step solved to tolerance or only until y stagnates. With no κ,
            they only warm-start ADMM. ``"auto"`` eliminates y if R is convex, and is otherwise
            ``"inexact-lsqr"``.
        loss: `Huber` or `Poisson`, in place of ½‖Ax − b‖². R must then be convex.
        real: Keep x real although A or b is complex, as `bounds` also do.
        bounds: (low, high), which hold exactly on x. Each is a number, an array or None.
        weights: w in ½Σ wᵢ(Ax − b)ᵢ². A weight of 0 masks its datum, which may then be NaN.
        x0: A warm start. For a nonconvex R it replaces the search for a good basin. One that is
            hopelessly worse than 0 is not used.
        tol: Stop once Aᵀ(b − Ax) equals Lᵀz, for a subgradient z of R, to this relative error. The
            objective is then typically within tol of its minimum.
        callback: Called with ``state.x`` and ``state.iteration``; a true answer stops the run.
        progress: Show a progress bar.
    """
    driver = Driver("sr3", tol, max_iter, callback, progress)
    _checks.choice(method, "method", METHODS)
    fit = least_squares(A, b, x0, weights, loss=loss, real=real or bounds is not None)
    problem, common_kappa = posed(fit, reg, L, kappa, bounds)
    result = problem.presented(solve(problem, Request("sr3", common_kappa, method), driver))
    if isinstance(kappa, Sequence):
        return replace(result, kappa=[own or result.kappa for own in kappa])
    return replace(result, kappa=float(kappa)) if kappa else result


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
        tol: Applies to the primal residual Lx − y as well as to the gradient.

    The other arguments are those of `sr3`.
    """
    driver = Driver("admm", tol, max_iter, callback, progress)
    if rho is not None:
        rho = _checks.positive(rho, "rho")
    fit = least_squares(A, b, x0, weights, loss=loss, real=real or bounds is not None)
    problem, _ = posed(fit, reg, L, None, bounds)
    return problem.presented(solve(problem, Request("admm", rho=rho), driver))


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
    return problem.presented(solve(problem, Request("fista", accelerate=accelerate), driver))
