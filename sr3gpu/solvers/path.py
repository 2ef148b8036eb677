"""Solutions for a falling λ, each of which starts the next."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.regularizers.bound import largest_size
from sr3gpu.solvers.problem import LeastSquares, Problem
from sr3gpu.solvers.problem.scales import strong_lam
from sr3gpu.solvers.result import Result
from sr3gpu.solvers.series import Call, Solved

Penalties = Callable[[float], Any]
"""From λ to a regulariser, or to a list of them."""

_POINTS, _DECADES = 30, 3  # for a norm. Other penalties act more slowly, and get twice the decades
_RATIO, _MOST_STEPS = 3.0, 30  # of the search for the first λ
_TRIAL_TOL, _TRIAL_STEPS = 1e-3, 1000
_ALIKE, _NEARLY = 2e-3, 1e-2  # of the residual. The second is for a y that never quite vanishes
_OUTLYING = 6  # times the median size of a residual, which is 4 deviations of normal noise


def path(call: Call, penalty: Penalties, lams: Any) -> list[Result]:
    lams = _default_lams(call, penalty) if lams is None else _checked(lams)
    results, last, last_lam = dict[int, Result](), None, 0.0
    for place in sorted(range(len(lams)), key=lambda place: -lams[place]):
        start = last and last.start(lams[place] / (last_lam or 1))
        last, last_lam = call.solve(call.posing(penalty(lams[place])), start), lams[place]
        results[place] = call.result(last, lam=last_lam)
    return [results[place] for place in range(len(lams))]


def _checked(given: Any) -> list[float]:
    if isinstance(given, str) or not (np.iterable(given) or hasattr(given, "__dlpack__")):
        raise TypeError(f"lams must be a list of numbers, or None, not {given!r}")
    given = to_host(given) if hasattr(given, "__dlpack__") else given
    if not (lams := [_checks.nonnegative(lam, "each of lams") for lam in given]):
        raise ValueError("lams must not be empty: leave it out to have them chosen")
    return lams


def are_alike(first: Solved, second: Solved, within: float = _ALIKE) -> bool:
    """Whether two solutions fit the data the same, as they do once λ is too large to matter."""
    problem, backend = first.problem, first.problem.backend
    r, other = (problem.residual(each.solution.x) for each in (first, second))
    return bool(backend.distance(r, other) <= within * backend.norm(without_outliers(problem, r)))


def without_outliers(fit: LeastSquares, r: Array) -> Array:
    """A residual, cut off if the loss is one that ignores them."""
    if not (fit.loss and fit.loss.gap):
        return r
    sizes = np.abs(to_host(r))
    most = fit.backend.scalar(_OUTLYING * float(np.median(sizes[sizes > 0])) if sizes.any() else 0)
    return fit.backend.xp.minimum(fit.backend.xp.maximum(r, -most), most)


def _default_lams(call: Call, penalty: Penalties) -> list[float]:
    problem = call.posing(penalty(1.0)).problem
    ones = problem.backend.zeros(problem.L.out_shape) + 1
    is_norm = math.isclose(*(float(problem.reg.value(k * ones)) / k for k in (1, 2)), rel_tol=1e-3)
    first = _by_duality(problem) if is_norm else None
    first = first or _by_trials(call, penalty, strong_lam(problem), _ALIKE if is_norm else _NEARLY)
    return (first * np.logspace(0, -_DECADES * (1 if is_norm else 2), _POINTS)).tolist()


def _by_duality(problem: Problem) -> float | None:
    """x is 0 from the dual norm of Aᵀb on."""
    if problem.reg.dual is None or problem.box or problem.loss or not problem.standard_form:
        return None
    backend = problem.backend
    g = problem.A.adjoint(problem.b, backend.empty(problem.A.in_shape))
    if not (size := float(largest_size(backend, g))):
        return None
    far = 2.0**30  # beyond the dual ball, so that the scale into it shows the norm
    scale = float(problem.reg.dual(g / size * far)[0])
    return size / (far * scale) if scale < 1 else None


def _by_trials(call: Call, penalty: Penalties, lam: float, within: float) -> float:
    """The least on a logarithmic grid that gives the same as the next."""
    driver = replace(call.driver, tol=_TRIAL_TOL, max_iter=_TRIAL_STEPS, warns=False)
    solved = {0: call.solve(call.posing(penalty(lam)), None, driver)}

    def is_enough(index: int) -> bool:
        for new in sorted({index, index + 1} - set(solved), key=abs):
            start = solved[new - 1 if new > 0 else new + 1].start()
            solved[new] = call.solve(call.posing(penalty(lam * _RATIO**new)), start, driver)
        return are_alike(solved[index], solved[index + 1], within)

    is_above = is_enough(0)
    for index in range(1, _MOST_STEPS):
        if is_enough(-index if is_above else index) != is_above:
            return lam * _RATIO ** (1 - index if is_above else index)
    return lam  # as no λ makes a difference
