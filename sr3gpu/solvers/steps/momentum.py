"""Nesterov's momentum, with the restart of O'Donoghue and Candès (2015)."""

import math

from sr3gpu._types import Array
from sr3gpu.backends import Backend


class Momentum:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._t = 1.0

    def next(self) -> float:
        """The share of the last step to repeat."""
        before, self._t = self._t, (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        return (before - 1) / self._t

    def restart_if_overshot(
        self, backend: Backend, ahead: Array, new: Array, change: Array
    ) -> None:
        """Restart if the step from the extrapolated point, which is overwritten, turned back."""
        if bool(backend.dot(backend.axpby(1, ahead, -1, new, out=ahead), change) > 0):
            self.restart()
