"""The weight λ, chosen from the data on a coarse grid, with warm starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.pareto import corner_of
from sr3gpu.regularizers import L21
from sr3gpu.solvers.driver import Driver
from sr3gpu.tomo.coarse import Level
from sr3gpu.tomo.total_variation import TotalVariation

RULES = ("auto", "pareto")

_RATIO = 2.5  # between one trial λ and the next
_MOST_TRIALS = 14
_FOLDS = 5  # one view in this many is held out
_BRIEFLY = Driver("lam", tol=1e-2, max_iter=32, warns=False)


@dataclass(frozen=True, eq=False)
class LamCurve:
    """The trials behind a choice of λ.

    Attributes:
        errors: The relative misfit at each of `lams`: of the held-out views for the rule
            ``"auto"``, and of all views for ``"pareto"``.
        variations: The total variation at each, on the coarse grid.
    """

    rule: str
    lam: float
    lams: np.ndarray
    errors: np.ndarray
    variations: np.ndarray


def choose_lam(level: Level, rule: str, bounds: tuple[Any, Any] | None) -> LamCurve:
    if len(level.projector.geometry.angles) < 3:
        raise ValueError("lam cannot be chosen from fewer than 3 views: give it")
    level = _coarse(level)
    if rule == "pareto":
        return _pareto_corner(_Trials(level, level, bounds))
    return _cross_validate(_Trials(*_split(level), bounds))


def nonnegativity_helps(level: Level, lam: float) -> bool:
    """Whether x ≥ 0 predicts the held-out views as well. Phase fringes can prevent it."""
    parts, errors = _split(_coarse(level)), []
    for bounds in (None, (0, None)):
        trials = _Trials(*parts, bounds)
        errors.append([trials.at(factor * lam) for factor in (_RATIO, 1, 1)][-1])
    return errors[1] <= errors[0]


class _Trials:
    """Reconstructs from some views and scores on others, each time starting from the last image."""

    def __init__(self, seen: Level, scored: Level, bounds: tuple[Any, Any] | None) -> None:
        self._seen, self._scored, self._backend = seen, scored, backend_for(seen.sinogram)
        self._problem, self._x = TotalVariation(seen.projector, bounds), None
        self.found: dict[float, tuple[float, float]] = {}
        self.first = self._problem.strong_lam(seen.sinogram, seen.weights)

    def at(self, lam: float) -> float:
        seen, scored, xp = self._seen, self._scored, self._backend.xp
        result = self._problem.solve(seen.sinogram, seen.weights, lam, _BRIEFLY, x0=self._x)
        self._x = result.x

        def size(r: Array) -> float:
            return math.sqrt(float(xp.sum(scored.weights * r * r)))

        error = size(scored.projector @ result.x - scored.sinogram) / (size(scored.sinogram) or 1)
        self.found[lam] = error, float(L21(1)(result.y))
        self.data_size = size(scored.sinogram)
        return error

    def curve(
        self, rule: str, choose: Callable[[np.ndarray, np.ndarray, np.ndarray], float]
    ) -> LamCurve:
        lams = np.array(sorted(self.found))
        errors, variations = np.array([self.found[lam] for lam in lams]).T
        return LamCurve(rule, float(choose(lams, errors, variations)), lams, errors, variations)


def _cross_validate(trials: _Trials) -> LamCurve:
    """Lower λ until the held-out error stops falling. If it never fell, raise λ instead."""
    errors = [trials.at(trials.first)]
    while len(errors) < _MOST_TRIALS:
        errors.append(trials.at(trials.first / _RATIO ** len(errors)))
        # So strong a λ that the image is flat gives a plateau too, but one that predicts nothing.
        if errors[-1] >= (0.995 if errors[-1] < 0.9 * errors[0] else 1.005) * errors[-2]:
            break
    if min(errors) == errors[0]:
        for power in range(1, 5):
            errors.insert(0, trials.at(trials.first * _RATIO**power))
            if errors[0] >= errors[1]:
                break

    def vertex(lams: np.ndarray, errors: np.ndarray, variations: np.ndarray) -> float:
        best = int(np.argmin(errors))
        if not 0 < best < len(lams) - 1:
            return lams[best]
        below, middle, above = errors[best - 1 : best + 2]
        return lams[best] * _RATIO ** ((below - above) / (2 * (below - 2 * middle + above)))

    return trials.curve("auto", vertex)


def _pareto_corner(trials: _Trials) -> LamCurve:
    for step in range(_MOST_TRIALS):
        trials.at(4 * trials.first / 2**step)

    def corner(lams: np.ndarray, errors: np.ndarray, variations: np.ndarray) -> float:
        lams, phi, tau = lams[::-1], errors[::-1] * trials.data_size, variations[::-1]
        if not phi.all() or (found := corner_of(tau, phi, -lams / phi)) is None:
            raise ValueError("the Pareto curve has no corner: give lam, or leave it automatic")
        return lams[tau == found][0]

    return trials.curve("pareto", corner)


def _coarse(level: Level) -> Level:
    """About 150 pixels across, or for a large image a quarter of its size, up to about 400."""
    widest = min(max(200, max(level.projector.in_shape) / 3), 560)
    while max(level.projector.in_shape) > widest and level.projector.geometry.detectors >= 64:
        level = level.halved()
    return level


def _split(level: Level) -> tuple[Level, Level]:
    """The views to fit, and those to hold out, which are spread evenly among them."""
    ranks = np.argsort(np.argsort(level.projector.geometry.angles, kind="stable"))
    held_out = ranks % _FOLDS == min(_FOLDS, len(ranks)) // 2
    return level.views(np.flatnonzero(~held_out)), level.views(np.flatnonzero(held_out))
