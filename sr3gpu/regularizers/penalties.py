"""Penalties. `lam` is always the weight in the objective, whatever κ is."""

from dataclasses import dataclass

from sr3gpu import _checks
from sr3gpu._types import Shape
from sr3gpu.backends import Backend
from sr3gpu.backends.records import Threshold
from sr3gpu.regularizers.base import BoundRegularizer, Regularizer


@dataclass(frozen=True)
class Penalty(Regularizer):
    lam: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "lam", _checks.nonnegative(self.lam, "lam"))


class L1(Penalty):
    """λ‖y‖₁. With a `Gradient`, anisotropic total variation."""

    def _bind(self, backend: Backend, shape: Shape) -> BoundRegularizer:
        return BoundRegularizer(
            lambda v, step, out: backend.soft_threshold(v, Threshold(step * self.lam, 0.0), out),
            lambda y: self.lam * backend.abs_sum(y),
        )


class L21(Penalty):
    """λ times the sum of the Euclidean norms along axis 0. With a `Gradient`, isotropic TV."""

    def _bind(self, backend: Backend, shape: Shape) -> BoundRegularizer:
        norms = backend.empty(shape[1:])
        return BoundRegularizer(
            lambda v, step, out: backend.group_shrink(v, Threshold(step * self.lam, 0.0), out),
            lambda y: self.lam * backend.abs_sum(backend.group_norms(y, norms)),
        )
