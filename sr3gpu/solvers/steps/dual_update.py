"""The dual step of the primal–dual iteration."""

from sr3gpu._types import Array, Scalar
from sr3gpu.backends import Backend

# A model describes the bulk of a spectrum. This much room spares most runs any cut in their step.
_HEADROOM = 1.3
_MARGIN = 0.95  # so that one cut is not followed by many small ones
_CG_STEPS = 3  # W + Σ is close to its diagonal, except where data is masked


def typical_root(backend: Backend, b: Array, weights: Array | None) -> float:
    """Of the weights, where the data is large. That is where x has the most to learn."""
    if weights is None:
        return 1.0
    xp = backend.xp
    roots, sizes = xp.sqrt(weights), xp.abs(b)
    return float(backend.ratio(xp.sum(roots * sizes), xp.sum(sizes))) or float(xp.max(roots))


class DualUpdate:
    """p, which tends to the weighted residual W(b − Ax), in steps that are filtered by Σ."""

    def __init__(
        self, backend: Backend, gains: Array, weights: Array | None, r: Array, p: Array | None
    ) -> None:
        """`gains` are those of Σ, along the last axis; `r` is the first b − Ax, and `p` a guess."""
        self._backend, self._weights, shape = backend, weights, tuple(r.shape)
        gains = gains / _HEADROOM
        self._energy, self._length = backend.row_energy(gains, shape), backend.scalar(1)
        self._scratch = backend.empty(shape)
        if weights is None:
            self._damped = backend.cosine_filter(gains / (1 + gains), shape)
        else:
            self._filter = backend.cosine_filter(gains, shape)
            self._mean_weight = backend.xp.mean(weights)
            self._jacobi = 1 / (weights + backend.xp.mean(gains) / 2)
            self._workspace = [backend.empty(shape) for _ in range(4)]
        self.p = backend.zeros(shape) if p is None else backend.copy(p, backend.empty(shape))
        self.advance(r, backend.zeros(shape), 1)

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
        backend = self._backend
        misfit = backend.axpby(1, r, -1, Ad, self._scratch)
        if self._weights is not None:
            misfit = backend.multiply(self._weights, misfit, misfit)
        misfit = backend.axpby(1, misfit, -1, self.p, misfit)
        change = self._damped(misfit, misfit) if self._weights is None else self._solved(misfit)
        self.p = backend.axpby(1, self.p, alpha * self._length, change, self.p)

    def _solved(self, left: Array) -> Array:
        """Σ(W + Σ)⁻¹ times `left`, which is overwritten, by preconditioned conjugate gradients."""
        backend, axpby = self._backend, self._backend.axpby
        total, direction, filtered, spare = self._workspace
        total, direction = backend.scale(0, left, total), backend.scale(0, left, direction)
        slope = backend.scalar(0)
        for _ in range(_CG_STEPS):
            spare = backend.multiply(self._jacobi, left, spare)
            slope, last_slope = backend.dot(left, spare), slope
            direction = axpby(1, spare, backend.ratio(slope, last_slope), direction, direction)
            filtered = self._filter(direction, filtered)
            spare = axpby(1, filtered, 1, backend.multiply(self._weights, direction, spare), spare)
            length = backend.ratio(slope, backend.dot(direction, spare))
            total = axpby(1, total, length, filtered, total)
            left = axpby(1, left, -length, spare, left)
        return total
