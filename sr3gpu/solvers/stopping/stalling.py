"""Notice a run that rounding errors keep from getting any closer."""

import math
from collections.abc import Callable

import numpy as np

from sr3gpu._types import Array
from sr3gpu.solvers.problem import LeastSquares

_PATIENCE = 128  # steps for the error to halve in, or half of all so far
_FEWEST_CHECKS = 8  # to tell a trend from noise
_JITTER = 100  # in eps, of a quantity that many rounded steps have built up


def resolution(eps: float) -> float:
    """The error up to which a stalled run has converged, whatever `tol`: 0.5% in float32."""
    return float(eps ** (1 / 3))


class StallWatch:
    """A run has stalled if its error stays up while its objective, or x itself, only jitters."""

    def __init__(self, problem: LeastSquares, last_objectives: Callable[[int], np.ndarray]) -> None:
        """`last_objectives` waits for the device, and is seldom used."""
        self._problem, self._last_objectives = problem, last_objectives
        self._least, self._since, self._checks = math.inf, 0, 0
        self._x: Array | None = None

    def has_stalled(self, iteration: int, error: float, x: Callable[[], Array]) -> bool:
        """To be called at every convergence check."""
        self._checks += 1
        if error < self._least / 2:
            self._least, self._since, self._checks, self._x = error, iteration, 0, None
        steps, checks = iteration - self._since, self._checks
        if steps < max(_PATIENCE, self._since / 2) or checks < _FEWEST_CHECKS:
            return False
        self._since, self._checks = iteration, 0
        return self._is_level(self._last_objectives(checks), steps) or self._is_still(x())

    def _is_level(self, objectives: np.ndarray, steps: int) -> bool:
        earlier, later = np.array_split(objectives, 2)
        size, eps = np.abs(later).max(), self._problem.backend.eps
        jitter = math.sqrt(eps) * size + (_JITTER * eps * float(self._problem.b_norm)) ** 2
        drift = steps * eps * size / 2  # of an updated residual
        trend = abs(earlier.mean() - later.mean())
        return bool(np.ptp(objectives) <= jitter and trend <= max(later.std(), drift))

    def _is_still(self, x: Array) -> bool:
        backend, last = self._problem.backend, self._x
        self._x = backend.copy(x, backend.empty(x.shape))
        rounding = _JITTER * backend.eps * backend.norm(x)
        return last is not None and bool(backend.distance(x, last) <= rounding)
