"""A user's arguments, checked and bound to the back end that the data calls for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Scalar, Shape
from sr3gpu.backends import Backend, backend_for
from sr3gpu.operators import BoundOperator, Spectrum, as_operator, identity, spectrum
from sr3gpu.regularizers import BoundRegularizer, bind_regularizer
from sr3gpu.solvers.box import Box, bind_bounds


@dataclass(frozen=True)
class LeastSquares:
    """½‖Ax − b‖², with any weights already folded into A and b."""

    backend: Backend
    A: BoundOperator
    b: Array
    x0: Array | None

    @cached_property
    def b_norm(self) -> Scalar:
        return self.backend.norm(self.b)

    def start(self) -> tuple[Array, Array]:
        """A first x and its residual b − Ax, both the caller's to overwrite."""
        backend, A = self.backend, self.A
        residual = backend.empty(A.out_shape)
        if self.x0 is not None:
            residual = backend.axpby(1, self.b, -1, A.forward(self.x0, residual), out=residual)
            # Residuals are updated, not recomputed, so a start far worse than 0 would cost digits.
            if not bool(backend.norm(residual) > 100 * self.b_norm):
                return backend.copy(self.x0, backend.empty(A.in_shape)), residual
        return backend.zeros(A.in_shape), backend.copy(self.b, residual)


@dataclass(frozen=True)
class Problem(LeastSquares):
    """½‖Ax − b‖² + R(Lx)."""

    L: BoundOperator
    reg: BoundRegularizer
    A_spectrum: Spectrum
    L_spectrum: Spectrum
    box: Box | None
    standard_form: bool  # L is the identity

    def start(self) -> tuple[Array, Array]:
        x, residual = super().start()
        if self.box is None:
            return x, residual
        x = self.box.clip(x, x)
        return x, self.backend.axpby(1, self.b, -1, self.A.forward(x, residual), out=residual)

    def preconditioner(self, weight: float, shift: float = 0.0) -> Map | None:
        """An approximate inverse of AᵀA + weight·LᵀL + shift·I, if both operators have symbols."""
        of_A, of_L = self.A_spectrum.symbol, self.L_spectrum.symbol
        if of_A is None or of_L is None or not self.A_spectrum.largest:
            return None
        floor = 1e-6 * self.A_spectrum.largest**2
        inverse = 1 / (of_A + weight * of_L + (shift + floor))
        return self.backend.cosine_filter(inverse) if inverse.ndim else None


def least_squares(
    A: Any, b: Array, x0: Array | None, weights: Array | None = None, data_name: str = "b"
) -> LeastSquares:
    operator = as_operator(A, "A")
    b = _checks.shaped(_checks.real_array(b, data_name), data_name, operator.out_shape, "A returns")
    backend = backend_for(b)
    xp, bound = backend.xp, operator._bind(backend, "A")
    if weights is not None:
        roots = xp.sqrt(checked_weights(backend, weights, bound.out_shape))
        # Masked data may be anything, NaN included.
        bound, b = bound.with_rows_scaled(roots), roots * xp.where(roots > 0, b, roots)
    _checks.finite(b, data_name)
    _check_scale(backend, float(xp.max(xp.abs(b))), data_name)
    if x0 is not None:
        x0 = _companion(backend, x0, "x0", bound.in_shape, "A takes")
    return LeastSquares(backend, bound, backend.contiguous(b), x0)


def regularized(
    A: Any,
    b: Array,
    reg: Any,
    L: Any,
    bounds: Any,
    x0: Array | None,
    weights: Array | None,
    data_name: str = "b",
) -> Problem:
    fit = least_squares(A, b, x0, weights, data_name)
    backend, shape = fit.backend, fit.A.in_shape
    if L is None:
        bound = identity(backend, shape)
    else:
        bound = as_operator(L, "L")._bind(backend, "L")
        if not _checks.shapes_fit(bound.in_shape, shape):
            raise ValueError(f"L takes shape {bound.in_shape}, but A takes shape {shape}")
        bound = bound.on_shape(shape)
    reg = bind_regularizer(reg, backend, bound.out_shape)
    box = bind_bounds(bounds, backend, shape)
    A_spectrum, L_spectrum = spectrum(fit.A, "A"), spectrum(bound, "L")
    _check_scale(backend, A_spectrum.largest, "A")
    _check_scale(backend, L_spectrum.largest, "L")
    if A_spectrum.largest:
        data_size = float(fit.b_norm)
        _check_scale(backend, data_size * A_spectrum.largest, "A times b", room=1e5)
        _check_scale(backend, data_size / A_spectrum.largest, "b over A", room=1e3)
    return Problem(
        backend, fit.A, fit.b, fit.x0, bound, reg, A_spectrum, L_spectrum, box, L is None
    )


def checked_weights(backend: Backend, weights: Array, shape: Shape) -> Array:
    weights = _companion(backend, weights, "weights", shape, "the data has")
    if bool(backend.xp.any(weights < 0)) or not bool(backend.xp.any(weights > 0)):
        raise ValueError("weights must not be negative, nor all 0")
    return weights


def _companion(backend: Backend, array: Array, name: str, shape: Shape, source: str) -> Array:
    """An array that goes with the data: finite, of the given shape, and in the same place."""
    array = _checks.real_array(array, name)
    _checks.same_place(array, name, backend.xp, backend.device)
    array = backend.contiguous(_checks.shaped(array, name, shape, source))
    _checks.finite(array, name)
    return array


def _check_scale(backend: Backend, size: float, name: str, room: float = 1.0) -> None:
    """Refuse magnitudes whose squares would underflow into a false solution of 0, or overflow."""
    limit = room * math.sqrt(float(backend.xp.finfo(backend.dtype).max)) * backend.eps
    if size and not 1 / limit < size < limit:
        raise ValueError(
            f"{name} has magnitude {size:.0e}, outside the safe range {1 / limit:.0e} to "
            f"{limit:.0e} of {backend.dtype}: rescale it"
        )
