"""The weight λ, chosen from the data on a coarse grid, with warm starts."""

import math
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
_HELD_OUT = 12  # views; with fewer, the choice depends on which they are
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
        return _pareto_corner(_Trials([(level, level)], bounds))
    return _cross_validate(_Trials(_folds(level), bounds))


def nonnegativity_helps(level: Level, lam: float) -> bool:
    """Whether x ≥ 0 predicts the held-out views as well. Phase fringes can prevent it."""
    folds, errors = _folds(_coarse(level))[:1], []
    for bounds in (None, (0, None)):
        trials = _Trials(folds, bounds)
        trials.at(_RATIO * lam)
        errors.append(trials.at(lam))
    return errors[1] <= errors[0]


class _Trials:
    """Reconstructs from some views and scores on others, each time starting from the last image."""

    def __init__(self, folds: list[tuple[Level, Level]], bounds: tuple[Any, Any] | None) -> None:
        self._folds, self._images = folds, [None] * len(folds)
        self._problems = [TotalVariation(seen.projector, bounds) for seen, _ in folds]
        self._found: dict[float, tuple[float, float]] = {}
        self.first = self._problems[0].strong_lam(folds[0][0].sinogram, folds[0][0].weights)
        self.data_norm = math.sqrt(sum(_squares(scored, scored.sinogram) for _, scored in folds))

    def at(self, lam: float) -> float:
        misfit = 0.0
        for index, (seen, scored) in enumerate(self._folds):
            result = self._problems[index].solve(
                seen.sinogram, seen.weights, lam, _BRIEFLY, x0=self._images[index]
            )
            self._images[index] = result.x
            misfit += _squares(scored, scored.projector @ result.x - scored.sinogram)
        self._found[lam] = math.sqrt(misfit) / (self.data_norm or 1), float(L21(1)(result.y))
        return self._found[lam][0]

    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """λ ascending, with the error and the total variation at each."""
        lams = sorted(self._found)
        errors, variations = np.array([self._found[lam] for lam in lams]).T
        return np.array(lams), errors, variations


def _squares(level: Level, r: Array) -> float:
    return float(backend_for(r).xp.sum(level.weights * r * r))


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

    lams, found, variations = trials.table()
    best = int(np.argmin(found))
    lam = lams[best]
    if 0 < best < len(lams) - 1:  # the vertex of a parabola in log λ
        below, middle, above = found[best - 1 : best + 2]
        lam *= _RATIO ** ((below - above) / (2 * (below - 2 * middle + above)))
    # Where the curve is flat, the smoothest image that predicts as well is the better picture.
    lam = max(lam, lams[found <= 1.005 * found[best]].max())
    return LamCurve("auto", float(lam), lams, found, variations)


def _pareto_corner(trials: _Trials) -> LamCurve:
    for step in range(_MOST_TRIALS):
        trials.at(4 * trials.first / 2**step)
    lams, errors, variations = trials.table()
    phi, tau = errors[::-1] * trials.data_norm, variations[::-1]
    if not phi.all() or (corner := corner_of(tau, phi, -lams[::-1] / phi)) is None:
        raise ValueError("the Pareto curve has no corner: give lam, or leave it automatic")
    return LamCurve("pareto", float(lams[variations == corner][-1]), lams, errors, variations)


def _coarse(level: Level) -> Level:
    """About 150 pixels across, or for a large image a quarter of its size, up to about 400."""
    widest = min(max(200, max(level.projector.in_shape) / 3), 560)
    while max(level.projector.in_shape) > widest and level.projector.geometry.detectors >= 64:
        level = level.halved()
    return level


def _folds(level: Level) -> list[tuple[Level, Level]]:
    """Pairs of views to fit and views to hold out, enough to score on `_HELD_OUT` in all."""
    ranks = np.argsort(np.argsort(level.projector.geometry.angles, kind="stable"))
    offsets = [offset for offset in (2, 0, 4, 1, 3) if offset < len(ranks)]
    masks = [
        ranks % len(offsets) == offset
        for offset in offsets[: math.ceil(_HELD_OUT * len(offsets) / len(ranks))]
    ]
    return [
        (level.views(np.flatnonzero(~mask)), level.views(np.flatnonzero(mask))) for mask in masks
    ]
