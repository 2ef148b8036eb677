"""Weights that spare an image's edges.

Total variation charges a step by its height, and so takes contrast from whatever is small. The
nonconvex penalty ε·log(1 + ‖∇x‖/ε) charges a high step little more than a low one. Its tangent at
an image is a total variation with the weights ε/(ε + ‖∇x‖) (Candès, Wakin and Boyd, 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.backends.records import Differences
from sr3gpu.regularizers import L21, bind_regularizer
from sr3gpu.solvers.problem import Problem
from sr3gpu.tomo.priors.base import Refinement

# Each is in the middle of a flat optimum, over phantoms with a known truth and measured scans.
_EPSILON = 0.15  # ε, over the image's brightness
_BLURS = 2  # of the weights


@dataclass(frozen=True)
class Reweighted(Refinement):
    """By default, `epsilon` follows from the reference image."""

    kind, option, on, off, label = "reweighted", "edges", "sharp", "plain", "Sharpening of edges"
    lam_ratio = 1.5  # as smoothing costs less contrast with these weights
    # Held-out views share the projector's error with their neighbours, and so favour the image that
    # fits more: a fine texture can give sharp edges 0.75.
    least_step = 0.9
    epsilon: float | None = None

    def fixed(self, reference: Callable[[], Array]) -> Self:
        return replace(self, epsilon=self.epsilon or _epsilon(reference()))

    def pose(self, pilot: Problem, reference: Array) -> Problem:
        L = self.pilot().gradient(tuple(reference.shape))
        epsilon = self.epsilon or _epsilon(reference)
        reg = L21(self.lam * _weights(L @ reference, epsilon, L.axes))
        return replace(pilot, reg=bind_regularizer(reg, pilot.backend, L.out_shape))


def _epsilon(x: Array) -> float:
    """Brightness is the mean of |x| weighted by x², which an empty field does not dilute."""
    backend = backend_for(x)
    sizes = backend.xp.abs(x)
    if not (largest := float(backend.xp.max(sizes))):
        return 1.0
    sizes = backend.scale(1 / largest, sizes, sizes)
    mean = backend.dot(sizes, sizes * sizes) / backend.dot(sizes, sizes)
    return _EPSILON * largest * float(mean)


def _weights(gradient: Array, epsilon: float, axes: tuple[int, ...]) -> Array:
    """Blurred along those axes, by ¼, ½ and ¼. Otherwise an edge would snap to the pixels, and a
    spike of noise would excuse itself."""
    backend, shape = backend_for(gradient), tuple(gradient.shape[1:])
    weights = backend.group_norms(gradient, backend.empty(shape))
    del gradient
    weights = backend.contiguous(epsilon / (epsilon + weights))
    slopes, bends = backend.empty((1, *shape)), backend.empty(shape)
    for axis in axes * _BLURS:
        halves = Differences((axis,), (0.5,))
        bends = backend.gradient_adjoint(backend.gradient(weights, halves, slopes), halves, bends)
        weights = backend.axpby(1, weights, -1, bends, weights)
    return weights
