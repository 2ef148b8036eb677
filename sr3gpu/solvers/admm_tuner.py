"""ADMM's two knobs, the penalty weights and the length of the x-step, turned as it runs."""

import math

from sr3gpu._types import Scalar
from sr3gpu.solvers.couplings import SplitCoupling
from sr3gpu.solvers.problem import Problem

_MOST_INNER_STEPS = 256
_PATIENCE = 40  # reviews after which the weights begin to settle and the x-step is tightened


class AdmmTuner:
    def __init__(
        self, problem: Problem, couplings: list[SplitCoupling], adapt_weights: bool
    ) -> None:
        self._problem, self._couplings, self._reviews = problem, couplings, 0
        self._refit_preconditioner()
        self.inner_steps = 2 if self.precondition else 4
        backend = problem.backend
        self._marks = [
            (
                backend.copy(c.y, backend.empty(c.y.shape)),
                backend.copy(c.u, backend.empty(c.u.shape)),
            )
            for c in (couplings if adapt_weights else [])
        ]

    def review(self, unsolved: Scalar) -> None:
        """`unsolved` is the square of the share of its gradient that the last x-step left."""
        self._reviews += 1
        allowed = 0.5 if self.precondition and self._reviews < _PATIENCE else 0.05
        left = math.sqrt(abs(float(unsolved)))
        if left > allowed:
            self.inner_steps = min(2 * self.inner_steps, _MOST_INNER_STEPS)
        elif left < allowed / 4:
            self.inner_steps = max(1, 2 * self.inner_steps // 3)
        for index in range(len(self._marks)):
            self._balance(index)
        if self._marks:
            self._refit_preconditioner()

    def _balance(self, index: int) -> None:
        """Move a weight towards the one at which y and u travel equally far between reviews.

        The moves shrink fast enough to have a finite sum, which keeps ADMM convergent.
        """
        backend, coupling, (y, u) = (
            self._problem.backend,
            self._couplings[index],
            self._marks[index],
        )
        by_u, by_y = backend.distance(coupling.u, u), backend.distance(coupling.y, y)
        # Travel within rounding says nothing, and counts as equal.
        rounding = 8 * backend.eps * (backend.norm(y) + backend.norm(u))
        ratio = float(backend.ratio(by_u + by_y / 10 + rounding, by_y + by_u / 10 + rounding))
        if 0 < ratio < math.inf:
            coupling.reweigh(
                coupling.weight * ratio ** (0.4 / (1 + self._reviews / _PATIENCE) ** 2)
            )
        self._marks[index] = backend.copy(coupling.y, y), backend.copy(coupling.u, u)

    def _refit_preconditioner(self) -> None:
        self.precondition = self._problem.preconditioner(*(c.weight for c in self._couplings))
