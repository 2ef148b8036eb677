"""Operators as solvers use them: tied to one back end, unchecked, and writing into workspace."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from sr3gpu._types import Array, Map, Scalar, Shape
from sr3gpu.backends import Backend
from sr3gpu.backends.records import Differences


@dataclass(frozen=True)
class Model:
    """What an operator can tell of itself for less than the cost of a product.

    Attributes:
        response: Computes the largest eigenvalue of AAᵀ, roughly, at each cosine frequency along
            the data's last axis. The inverse filter makes A nearly an isometry on its row space.
        largest, typical: As in `Spectrum`.
        guess: From data and their weights, or None, to a rough solution.
        trusted: Computes an array that is 1 where the data determines x well, and otherwise 0.
    """

    response: Callable[[], Array]
    largest: float
    typical: float
    guess: Callable[[Array, Array | None], Array]
    trusted: Callable[[], Array]


@dataclass(frozen=True)
class BoundOperator:
    backend: Backend
    forward: Map
    adjoint: Map
    in_shape: Shape
    out_shape: Shape
    symbol: Callable[[Shape], Array] | None = None
    """Computes the eigenvalues of AᵀA, where the DCT-II diagonalises it or nearly does, at the
    frequencies of a transform of the given lengths. Leading axes that it does not depend on may be
    left out."""
    model: Model | None = None
    column_squares: Callable[[Array | None], Array] | None = None
    """Computes the diagonal of AᵀWA for any weights W, where the entries are at hand."""
    differences: Differences | None = None
    """Those that a gradient takes."""

    def transposed(self) -> BoundOperator:
        return BoundOperator(
            self.backend, self.adjoint, self.forward, self.out_shape, self.in_shape
        )

    def on_shape(self, shape: Shape) -> BoundOperator:
        """The same operator on inputs of another shape with as many entries."""
        if shape == self.in_shape:
            return self
        reshape, own, squares = self.backend.xp.reshape, self.in_shape, self.column_squares
        return replace(
            self,
            forward=lambda x, out: self.forward(reshape(x, own), out),
            adjoint=lambda r, out: reshape(self.adjoint(r, reshape(out, own)), shape),
            in_shape=shape,
            symbol=None,
            model=None,
            differences=None,
            column_squares=squares and (lambda weights: reshape(squares(weights), shape)),
        )

    def with_rows_scaled(self, factors: Array) -> BoundOperator:
        """diag(factors)·A."""
        multiply, scaled = self.backend.multiply, self.backend.empty(self.out_shape)
        symbol, squares = self.symbol, self.column_squares
        return replace(
            self,
            forward=lambda x, out: multiply(factors, self.forward(x, out), out),
            adjoint=lambda r, out: self.adjoint(multiply(factors, r, scaled), out),
            symbol=symbol and (lambda n: symbol(n) * self.backend.xp.mean(factors * factors)),
            model=None,
            differences=None,
            column_squares=squares and (lambda w: squares(factors**2 * (1 if w is None else w))),
        )

    def with_columns_scaled(self, factors: Array) -> BoundOperator:
        """A·diag(factors)."""
        return self.transposed().with_rows_scaled(factors).transposed()


def identity(backend: Backend, shape: Shape) -> BoundOperator:
    return BoundOperator(
        backend, backend.copy, backend.copy, shape, shape, lambda lengths: backend.scalar(1)
    )


def stack(top: BoundOperator, weight: Scalar | float, bottom: BoundOperator) -> BoundOperator:
    """[top; weight·bottom], whose output is one flat vector."""
    backend, shapes = top.backend, [top.out_shape, bottom.out_shape]
    scratch = backend.empty(top.in_shape)

    def forward(x: Array, out: Array) -> Array:
        upper, lower = backend.split(out, shapes)
        upper = top.forward(x, upper)
        lower = backend.scale(weight, bottom.forward(x, lower), out=lower)
        return backend.join([upper, lower], out)

    def adjoint(r: Array, out: Array) -> Array:
        upper, lower = backend.split(r, shapes)
        return backend.axpby(
            1, top.adjoint(upper, out), weight, bottom.adjoint(lower, scratch), out
        )

    return BoundOperator(backend, forward, adjoint, top.in_shape, (sum(map(math.prod, shapes)),))
