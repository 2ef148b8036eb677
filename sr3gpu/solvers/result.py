"""What a solver hands back."""

import enum
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sr3gpu._types import Array


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations, or of digits."""


class Status(enum.StrEnum):
    """Why a solver stopped."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    CALLBACK = "callback"
    STALLED = "stalled"


@dataclass(frozen=True)
class Iterate:
    """What a callback sees. `x` is a copy, so it may be kept."""

    x: Array
    iteration: int


@dataclass(frozen=True, kw_only=True)
class Result:
    """A solution, in the namespace, device and precision of the data.

    Attributes:
        x: The solution, in the input shape of A.
        y: The regularised stand-in for Lx. It is y, not Lx, that is exactly sparse. For a
            list of regularisers, a list.
        status: Why the solver stopped.
        iterations: Outer steps.
        inner_iterations: Krylov steps in all, each one product with A and one with Aᵀ.
        history: NumPy arrays with an entry for each time that progress was measured:
            ``"iteration"``, ``"objective"``, ``"residual"`` (‖Ax − b‖) and ``"error"``, the
            figure that is compared with `tol`. Where there is a duality gap, ``"gap"`` bounds how
            far the objective is above its minimum, but for rounding.
        kappa: That of the problem which `sr3` solved: infinite if it was not relaxed. A list
            stays a list.
        rho: The ρ that `admm` ended with.
    """

    x: Array = field(repr=False)
    y: Array | list[Array] | None = field(default=None, repr=False)
    status: Status
    iterations: int
    inner_iterations: int
    history: dict[str, np.ndarray] = field(repr=False)
    kappa: Any = None
    rho: float | None = None
    _multiplier: Array | None = field(default=None, repr=False)  # z, the subgradient of R at y
    _force: Array | None = field(default=None, repr=False)  # p, if the run ended in `modelled`

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
