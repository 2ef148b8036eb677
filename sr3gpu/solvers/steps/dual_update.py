"""The dual step of the primal–dual iteration."""

import math

from sr3gpu._types import Array, Scalar
from sr3gpu.backends import Backend

# The filter fits the bulk of a spectrum. This margin spares most runs any cut in their step.
_HEADROOM = 1.3
_MARGIN = 0.95  # so that one cut is not followed by many small ones
_CG_STEPS = 3  # W + Σ is close to its diagonal, except where data is masked
_MOST_PARTS, _SMALLEST_PART = 32, 2**18  # the second in entries, which keep a GPU busy


class DualUpdate:
    """p, which tends to the weighted residual W(b − Ax), in steps that are filtered by Σ."""

    def __init__(
        self,
        backend: Backend,
        gains: Array,
        weights: Array | None,
        r: Array,
        p: Array | None,
    ) -> None:
        """`gains` are those of Σ, along the last axis; `r` is the first b − Ax, and `p` a guess,
        which is overwritten."""
        self._backend, self._weights, shape = backend, weights, tuple(r.shape)
        gains, self._scratch = gains / _HEADROOM, backend.empty(shape)
        self._energy, self._length = backend.row_energy(gains, shape), backend.scalar(1)
        if weights is None:
            damped = backend.cosine_filter(gains / (1 + gains), shape)
            self._damped = lambda misfit: damped(misfit, misfit)
        else:
            self._mean_weight = backend.xp.mean(weights)
            self._damped = _WeightedDamping(backend, gains, weights)
        self.p = backend.zeros(shape) if p is None else backend.contiguous(p)
        self._take_in(backend.copy(r, self._scratch), 1)

    def keep_stable(self, Ad: Array, allowed: Scalar) -> Scalar:
        """The Rayleigh quotient ⟨Ad, ΣAd⟩/c‖d‖², given its denominator. Above 1 the iteration is
        unstable, and p's steps are shortened for good."""
        backend = self._backend
        quotient = backend.ratio(self._energy(Ad, self._scratch), allowed)
        self._length = backend.select(
            self._length * quotient > 1, backend.ratio(_MARGIN, quotient), self._length
        )
        return quotient

    def weight_shortfall(self, Ad: Array) -> Scalar | int:
        """The root of how far below their mean the weights are where a step shows, if at all."""
        if self._weights is None:
            return 1
        backend = self._backend
        weighted = backend.dot(Ad, backend.multiply(self._weights, Ad, self._scratch))
        ratio = backend.ratio(self._mean_weight * backend.dot(Ad, Ad), weighted)
        return backend.xp.sqrt(backend.xp.maximum(ratio, backend.scalar(1)))

    def advance(self, r: Array, Ad: Array, alpha: float) -> None:
        """Take in the residual that a step d led to, extrapolated to twice that step."""
        self._take_in(self._backend.axpby(1, r, -1, Ad, self._scratch), alpha)

    def _take_in(self, misfit: Array, alpha: float) -> None:
        backend = self._backend
        if self._weights is not None:
            misfit = backend.multiply(self._weights, misfit, misfit)
        change = self._damped(backend.axpby(1, misfit, -1, self.p, misfit))
        self.p = backend.axpby(1, self.p, alpha * self._length, change, self.p)


class _WeightedDamping:
    """Σ(W + Σ)⁻¹, by preconditioned conjugate gradients. Each row is a problem of its own, so a
    large stack is taken in parts, with the workspace of one."""

    def __init__(self, backend: Backend, gains: Array, weights: Array) -> None:
        xp, (*outer, width) = backend.xp, weights.shape
        rows = math.prod(outer)
        height = max(-(-rows // _MOST_PARTS), _SMALLEST_PART // width, 1)
        height = height if len(outer) > 1 else rows  # a sinogram is small beside its image
        self._backend, self._shift = backend, xp.mean(gains) / 2
        self._shapes = [(min(height, rows - first), width) for first in range(0, rows, height)]
        self._weights = backend.split(xp.reshape(weights, (-1,)), self._shapes)
        self._filters = {shape: backend.cosine_filter(gains, shape) for shape in set(self._shapes)}
        self._workspace = [backend.empty((math.prod(self._shapes[0]),)) for _ in range(4)]
        self._jacobi = self._jacobi_for(self._weights[0]) if len(self._shapes) == 1 else None

    def _jacobi_for(self, weights: Array) -> Array:
        return 1 / (weights + self._shift)

    def __call__(self, left: Array) -> Array:
        """`left` is overwritten."""
        backend, flat = self._backend, self._backend.xp.reshape(left, (-1,))
        parts = zip(backend.split(flat, self._shapes), self._weights, strict=True)
        if self._jacobi is not None:
            return backend.xp.reshape(self._solved(*next(parts), self._jacobi), left.shape)
        with backend.unfused():
            found = [backend.copy(self._solved(a, w, self._jacobi_for(w)), a) for a, w in parts]
        return backend.xp.reshape(backend.join(found, flat), left.shape)

    def _solved(self, left: Array, weights: Array, jacobi: Array) -> Array:
        backend, axpby, shape = self._backend, self._backend.axpby, tuple(left.shape)
        total, direction, filtered, spare = (backend.split(a, [shape])[0] for a in self._workspace)
        total, direction = backend.scale(0, left, total), backend.scale(0, left, direction)
        slope = backend.scalar(0)
        for _ in range(_CG_STEPS):
            spare = backend.multiply(jacobi, left, spare)
            slope, last_slope = backend.dot(left, spare), slope
            direction = axpby(1, spare, backend.ratio(slope, last_slope), direction, direction)
            filtered = self._filters[shape](direction, filtered)
            spare = axpby(1, filtered, 1, backend.multiply(weights, direction, spare), spare)
            length = backend.ratio(slope, backend.dot(direction, spare))
            total = axpby(1, total, length, filtered, total)
            left = axpby(1, left, -length, spare, left)
        return total
