"""λ from the data: the one with the least estimated error in predicting them.

That is measured on data that is held out. In denoising, a datum may be all that is known of its
entry. Generalised cross-validation (Golub, Heath and Wahba, 1979) then takes its place, with the
degrees of freedom from random probes (Girard, 1989).
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu.backends import to_host
from sr3gpu.regularizers.penalties import Penalty
from sr3gpu.solvers.log_grid import LogGrid
from sr3gpu.solvers.path import Penalties, are_alike, without_outliers
from sr3gpu.solvers.problem.arguments import shaped_weights
from sr3gpu.solvers.problem.posing import Posed
from sr3gpu.solvers.problem.scales import strong_lam
from sr3gpu.solvers.result import LamCurve, Result
from sr3gpu.solvers.series import Call, Solved
from sr3gpu.solvers.stages import WarmStart

_FOLDS = 10
_ENOUGH = 1000  # data that are held out or probed, for which only small problems need several tries
_PROBE = 0.35  # of the residual: well above a solve's error, and small enough to be a derivative
_CAUTION = 2  # standard errors that are added, since a small λ leaves too few data to judge it by
_RATIO, _FIRST = 2.0, 1 / 8  # between one λ and the next, and the first over the `strong_lam`
_MOST_STEPS = 40  # each way
_RISEN = 1.1, 1.03  # times the least error, at which the walk up and the walk down may end
_LEVEL, _LEVEL_STEPS = 3e-3, 3  # a relative change in the error that is none, and over how many
_TRIAL_STEPS = 1000


def automatic(reg: Any) -> Penalties | None:
    """The function from λ to the regulariser or the list, if its λ is to be chosen."""
    regs = list(reg) if isinstance(reg, list | tuple) else [reg]
    if not (places := [k for k, r in enumerate(regs) if isinstance(r, Penalty) and r.is_automatic]):
        return None
    if len(places) > 1:
        raise ValueError("only one λ can be 'auto': give the others")

    def at(lam: float) -> Any:
        found = [replace(r, lam=lam) if k in places else r for k, r in enumerate(regs)]
        return found if isinstance(reg, list | tuple) else found[0]

    return at


def chosen(call: Call, penalty: Penalties) -> Result:
    problem = call.posing(penalty(1.0)).problem
    if problem.reg.convex is False:
        raise ValueError("λ can be 'auto' only for a convex reg: compare several with lam_path")
    first = _FIRST * strong_lam(problem)
    is_denoising = problem.is_flat or (problem.unweighted.gain and problem.standard_form)
    trials = (_Probed if is_denoising and not problem.loss else _HeldOut)(call, penalty, first)
    _walk(trials)
    curve = LamCurve(trials.rule, trials.lam(best := _lowest(trials)), *trials.curve()[1:])
    _warn_if_unclear(curve, call.driver.name)
    start = trials.solved[round(best)][0].start()
    solved = call.solve(call.posing(penalty(curve.lam)), start)
    return call.result(solved, lam=curve.lam, lam_curve=curve)


class _Trials(LogGrid):
    """Several problems at each λ, each of which starts from itself at the nearest other."""

    rule: str
    tol: float

    def __init__(self, call: Call, penalty: Penalties, first: float) -> None:
        super().__init__(first, _RATIO)
        self._call, self._penalty = call, penalty
        steps = min(call.driver.max_iter, _TRIAL_STEPS)
        self._driver = replace(call.driver, max_iter=steps, warns=False, callback=None)
        self._driver = replace(self._driver, tol=self.tol, progress=False)
        self.solved: dict[int, list[Solved]] = {}

    def _reg(self, index: int) -> Any:
        return self._penalty(self.lam(index))

    def _solve(self, index: int, posed: list[Posed]) -> list[Solved]:
        near = min(self.solved, key=lambda other: abs(other - index), default=None)
        starts: list[WarmStart | None] = [None] * len(posed)
        if near is not None:
            starts = [each.start(_RATIO ** (index - near)) for each in self.solved[near]]
        pairs = zip(posed, starts, strict=True)
        self.solved[index] = [self._call.solve(*pair, self._driver) for pair in pairs]
        return self.solved[index]


class _HeldOut(_Trials):
    rule, tol = "cross-validation", 1e-3

    def __init__(self, call: Call, penalty: Penalties, first: float) -> None:
        super().__init__(call, penalty, first)
        fit = call.fit
        backend, shape = fit.backend, fit.A.out_shape[fit.form.has_complex_data :]
        if (weights := call.weights) is not None:
            weights = shaped_weights(backend, weights, shape, fit.form.has_columns)
            weights = backend.xp.broadcast_to(weights, shape)
        is_used = np.ones(shape, bool) if weights is None else to_host(weights) > 0
        if (count := int(is_used.sum())) < 3:
            raise ValueError("λ cannot be chosen from fewer than 3 data: give it")
        folds = np.full(shape, -1)
        folds[is_used] = np.random.default_rng(0).permutation(count) % _FOLDS

        def with_only(mask: np.ndarray) -> Call:
            return replace(
                call, weights=backend.from_host(mask) * (1 if weights is None else weights)
            )

        tried = range(min(math.ceil(_ENOUGH * _FOLDS / count), _FOLDS, count))
        self._seen = [with_only(folds != fold) for fold in tried]
        self._unseen = [with_only(folds == fold).fit for fold in tried]

    def trial(self, index: int) -> float:
        total, solved = 0.0, self._solve(index, [c.posing(self._reg(index)) for c in self._seen])
        for fit, (_, solution) in zip(self._unseen, solved, strict=True):
            r = without_outliers(fit, fit.residual(solution.x))
            total += float(fit.loss.value(r) if fit.loss else fit.backend.dot(r, r) / 2)
        return total / len(solved)


class _Probed(_Trials):
    rule, tol = "generalised cross-validation", 1e-4  # as it takes differences of solutions

    def trial(self, index: int) -> float:
        posed = self._call.posing(self._reg(index))
        problem, backend = posed.problem, posed.problem.backend
        (solved,) = self._solve(index, [posed])
        r, weighting = problem.residual(solved.solution.x), problem.weighting
        is_used = to_host(weighting.roots) > 0 if weighting else np.ones(r.shape, bool)
        count, rng = np.count_nonzero(is_used), np.random.default_rng(0)
        if not (size := float(backend.norm(r)) / math.sqrt(count)):
            return 0.0
        shares = []
        for _ in range(min(math.ceil(_ENOUGH / count), _FOLDS)):
            probe = backend.from_host(_PROBE * size * is_used * rng.choice([-1, 1], r.shape))
            moved = replace(problem, b=problem.b + probe)
            x = self._call.solve(posed._replace(problem=moved), solved.start(), self._driver)
            change = moved.residual(x.solution.x) - r
            shares.append(float(backend.dot(probe, change) / backend.dot(probe, probe)))
        share = min(max(float(np.mean(shares)), 1 / count), 1)  # of the data that is not fitted
        doubt = 2 * math.sqrt((1 - share) / (share * count))  # a standard error, as of a count
        return (size / share) ** 2 * (1 + _CAUTION * doubt)


def _walk(grid: _Trials) -> None:
    """Up and then down, until the error has clearly risen or no longer changes."""
    errors, solved = grid.errors, grid.solved

    def is_high_enough(index: int) -> bool:
        has_risen = errors[index] > _RISEN[0] * min(errors.values())
        return index > 0 and (has_risen or are_alike(solved[index - 1][0], solved[index][0]))

    def is_low_enough(index: int) -> bool:
        last = [errors.get(index + k, math.inf) for k in range(_LEVEL_STEPS + 1)]
        has_levelled = max(last) <= (1 + _LEVEL) * min(last) < max(errors.values())
        return has_levelled or errors[index] > _RISEN[1] * min(errors.values())

    grid.walk(range(_MOST_STEPS), is_high_enough)
    grid.walk(range(-1, -_MOST_STEPS, -1), is_low_enough)


def _lowest(grid: LogGrid) -> float:
    """The vertex of a parabola or, where the curve is level, the largest λ that is as good."""
    indices, _, errors = grid.curve()
    good = indices[errors <= (1 + _LEVEL) * errors.min()]
    if good[0] == indices[0] or good[-1] == indices[-1]:
        return float(good[0] if good[-1] == indices[-1] else good[-1])
    return float(grid.vertex(int(indices[errors.argmin()])))


def _warn_if_unclear(curve: LamCurve, name: str) -> None:
    least = (1 + _LEVEL) * curve.errors.min()
    if curve.errors[-1] <= least:
        reason = "every larger λ does as well, so the data may be all noise"
    elif curve.errors[0] <= least:
        reason = "smaller ones do as well, so the data may have too little noise to tell"
    else:
        return
    _checks.warn(
        f"{name} chose λ = {curve.lam:.3g}, but its {curve.rule} has no clear minimum: {reason}. "
        "Look at result.lam_curve, or give λ"
    )
