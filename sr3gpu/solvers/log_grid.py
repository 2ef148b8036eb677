"""The search for λ over a logarithmic grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

_FLAT = 1e-4  # a relative fall in the error that is not worth another trial


class LogGrid(ABC):
    """Trials at λ = first·ratio^index, each of which is made once, when it is first needed.

    Attributes:
        errors: Of those that have been made, by their indices.
    """

    def __init__(self, first: float, ratio: float) -> None:
        self._first, self._ratio = first, ratio
        self.errors: dict[int, float] = {}

    @abstractmethod
    def trial(self, index: int) -> float:
        """Makes one, and returns its error."""

    def lam(self, index: float) -> float:
        return self._first * self._ratio**index

    def error(self, index: int) -> float:
        if index not in self.errors:
            self.errors[index] = self.trial(index)
        return self.errors[index]

    def curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices that were tried, in order, with their λs and errors."""
        indices = np.array(sorted(self.errors))
        errors = np.array([self.errors[index] for index in indices])
        return indices, self._first * self._ratio**indices, errors

    def walk(self, indices: Iterable[int], is_last: Callable[[int], bool]) -> int | None:
        """Tries each in turn, and returns the one that ends the walk, if any does."""
        for index in indices:
            self.error(index)
            if is_last(index):
                return index
        return None

    def descend(self, limits: range) -> float:
        """Where the error is least, by a walk downhill from 0."""
        step = 1 if self.error(1) < self.error(0) else -1
        end = limits[-1] if step > 0 else limits[0]
        beyond = self.walk(
            range(step, end + step, step),
            lambda index: not self.errors[index] < (1 - _FLAT) * self.errors[index - step],
        )
        return end if beyond is None else self.vertex(beyond - step)

    def vertex(self, index: int) -> float:
        """That of the parabola through a trial and its two neighbours."""
        below, middle, above = (self.error(index + k) for k in (-1, 0, 1))
        bend = below - 2 * middle + above
        return index + (min(max((below - above) / (2 * bend), -1), 1) if bend > 0 else 0)
