"""Rough spectra of operators: enough to choose κ and to precondition."""

import math
from dataclasses import dataclass, replace
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.operators.bound import BoundOperator
from sr3gpu.operators.columns import column_squares, column_units
from sr3gpu.operators.probes import noise

_FLAT = 1e-3  # how closely AᵀA must follow a multiple of I, on every entry of a probe
TIGHT = 100  # in eps: how closely it must follow a multiple of a projection


@dataclass(frozen=True)
class Spectrum:
    """Of an operator whose columns have been divided by any `units`."""

    largest: float  # ‖A‖, roughly
    typical: float  # the root mean square of the singular values, and of the columns' norms
    units: Array | None = None  # see `column_units`
    seen: Array | None = None  # if some columns are 0: 0 there, and constant with a mean of 1
    is_tight: bool = False  # every singular value is 0 or `largest`, as for samples of an FFT

    @property
    def is_flat(self) -> bool:
        """Whether AᵀA is a multiple of the identity."""
        return self.largest == self.typical > 0 and self.units is None

    @property
    def diagonal(self) -> Array | float:
        """That of AᵀA, roughly."""
        usual = self.typical**2 if self.seen is None else self.typical**2 * self.seen
        return usual if self.units is None else usual * self.units**2

    def norm(self, xp: Any) -> float:
        """Of the operator as it is, roughly."""
        widest = 0 if self.units is None else self.typical * float(xp.max(self.units))
        return max(self.largest, widest)

    def on_shape(self, xp: Any, shape: Shape) -> "Spectrum":
        units, seen = (a if a is None else xp.reshape(a, shape) for a in (self.units, self.seen))
        return replace(self, units=units, seen=seen)

    def scaled(self, factor: float) -> "Spectrum":
        return Spectrum(factor * self.largest, factor * self.typical)


def spectrum(A: BoundOperator, name: str, grid: Shape | None = None) -> Spectrum:
    """`grid` is the shape that any symbol refers to, if it is not A's own."""
    backend, xp = A.backend, A.backend.xp
    if A.preconditioner is not None:
        return Spectrum(A.preconditioner.largest, A.preconditioner.typical)
    if A.differences and grid in (None, A.in_shape):  # the symbol's two figures, in closed form
        sides = [(A.in_shape[axis], scale**2) for axis, scale in A.differences]
        most = sum(4 * square * math.sin(math.pi * (n - 1) / n / 2) ** 2 for n, square in sides)
        mean = sum(2 * square * (n - 1) / n for n, square in sides)
        return Spectrum(math.sqrt(most), math.sqrt(mean))
    if A.symbol is not None:
        symbol = A.symbol(grid or A.in_shape)
        return Spectrum(math.sqrt(float(xp.max(symbol))), math.sqrt(float(xp.mean(symbol))))
    probe = noise(backend, A.in_shape, seed=0)
    response = A.forward(probe, backend.empty(A.out_shape))
    typical, units, seen = float(backend.norm(response) / backend.norm(probe)), None, None
    if 0 < typical < math.sqrt(float(xp.finfo(backend.dtype).max)) * backend.eps:
        response = backend.scale(1 / typical, response, response)
        echo = A.adjoint(response, backend.empty(A.in_shape))
        if bool(xp.max(xp.abs(echo - typical * probe)) < _FLAT * typical):
            return Spectrum(typical, typical)
        squares = column_squares(A)
        if bool(xp.any(squares == 0)) and bool(xp.any(squares > 0)):
            seen = xp.astype(squares > 0, backend.dtype)
            seen = seen / xp.mean(seen)
        if (units := column_units(A, squares)) is None:
            if largest := _only_singular_value(A, response, echo):
                return Spectrum(largest, typical, None, seen, is_tight=True)
        else:
            A = A.with_columns_scaled(1 / units)
            typical = float(backend.norm(A.forward(probe, response)) / backend.norm(probe))
    return Spectrum(power_norm(A, name, steps=4), typical, units, seen)


def _only_singular_value(A: BoundOperator, response: Array, echo: Array) -> float | None:
    """If there is but one besides 0, given a random `response` of A and Aᵀ times that."""
    backend = A.backend
    value = float(backend.norm(echo) / backend.norm(response))
    again = A.forward(echo / (value or 1) ** 2, backend.empty(A.out_shape))
    is_same = backend.distance(again, response) < TIGHT * backend.eps * backend.norm(response)
    return value if bool(is_same) else None


def power_norm(A: BoundOperator, name: str, steps: int) -> float:
    """‖A‖ from below, by power steps. Warns if they show that the adjoint is wrong."""
    backend = A.backend
    # A constant is close to the top singular vector of any operator that averages.
    x = noise(backend, A.in_shape, seed=0) + 1
    Ax, AtAx = backend.empty(A.out_shape), backend.empty(A.in_shape)
    norm = backend.norm(x)
    for _ in range(steps):
        x = backend.scale(backend.ratio(1, norm), x, out=x)
        Ax = A.forward(x, Ax)
        length = backend.norm(Ax)
        AtAx = A.adjoint(backend.scale(backend.ratio(1, length), Ax, out=Ax), AtAx)
        echo, norm = backend.dot(x, AtAx), backend.norm(AtAx)
        x, AtAx = AtAx, x
    estimate, length, echo = float(norm), float(length), float(echo)
    if not math.isfinite(estimate + length):
        raise ValueError(f"{name} returns NaN or infinite values, or is too large for this dtype")
    if abs(echo - length) > 0.05 * length:
        _checks.warn(
            f"the adjoint of {name} does not match it, so the answer will be wrong: "
            f"see check_adjoint({name})"
        )
    return estimate
