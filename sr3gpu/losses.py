"""Measures of the misfit other than ½‖Ax − b‖².

A solver sees a loss as a regulariser of the residual. Its problem keeps a weighted sum of squares
that resembles the loss, from which it takes its scales, and the residual is that problem's.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sr3gpu import _checks
from sr3gpu._types import Array, Scalar
from sr3gpu.backends import Backend
from sr3gpu.regularizers import L1, BoundRegularizer
from sr3gpu.regularizers.combining import relaxed


class Loss(ABC):
    def curvatures_at(self, backend: Backend, b: Array, is_complex: bool) -> Array | None:
        """The weights of that sum of squares, if they are not all 1."""
        return None

    @abstractmethod
    def bound_to(
        self, backend: Backend, b: Array, weights: Array | None, is_complex: bool
    ) -> BoundRegularizer:
        """`b` and the user's `weights` are as a solver holds them, with b 0 where it is masked."""


@dataclass(frozen=True)
class Huber(Loss):
    """r²/2 for a residual up to δ in size, and δ(|r| − δ/2) beyond, so its slope never exceeds δ.

    About 1.35 times the noise's standard deviation loses little on data with no outliers.
    """

    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", _checks.positive(self.delta, "delta"))

    def bound_to(
        self, backend: Backend, b: Array, weights: Array | None, is_complex: bool
    ) -> BoundRegularizer:
        shape, knees = tuple(b.shape), self.delta
        if weights is not None:
            knees = self.delta * backend.xp.sqrt(weights[0, ...] if is_complex else weights)
        return relaxed(
            L1(knees).bound_to(backend, shape[is_complex:], is_complex), backend, shape, 1.0
        )


@dataclass(frozen=True)
class Poisson(Loss):
    """Σ Ax − b + b·log(b/Ax): the negative log-likelihood of counts b, less its least value.

    It keeps Ax from being negative. Counts may be 0, and need not be whole.
    """

    def curvatures_at(self, backend: Backend, b: Array, is_complex: bool) -> Array:
        """1/b, with b drawn towards its mean, as few counts say little of theirs."""
        if is_complex or bool(backend.xp.any(b < 0)):
            raise ValueError("Poisson needs counts: b must be real and not negative, and A real")
        return 2 / (b + (float(backend.xp.mean(b)) or 1))

    def bound_to(
        self, backend: Backend, b: Array, weights: Array | None, is_complex: bool
    ) -> BoundRegularizer:
        xp, curvatures = backend.xp, self.curvatures_at(backend, b, is_complex)
        roots = xp.sqrt(curvatures if weights is None else curvatures * weights)
        counts, strengths = roots * b, roots / curvatures
        divisors = xp.where(counts > 0, counts, backend.scalar(1))

        def value(r: Array) -> Scalar:
            """Finite, though large, for a point that is slightly outside the domain."""
            shares = xp.minimum(r / divisors, backend.scalar(1 - backend.eps))
            terms = xp.where(counts > 0, -r - counts * xp.log1p(-shares), xp.abs(r))
            return backend.dot(strengths, xp.abs(terms))

        return BoundRegularizer(
            lambda v, step, out: backend.poisson_prox(v, step, strengths, counts, out), value
        )
