"""Operators as solvers use them: tied to one back end, unchecked, and writing into workspace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends import Backend
from sr3gpu.backends.records import Differences


@dataclass(frozen=True)
class RampPreconditioner:
    """What an operator can tell of itself for less than the cost of a product.

    Attributes:
        response: Computes the largest eigenvalue of AAᵀ, roughly, at each cosine frequency along
            the data's last axis. The inverse filter makes A nearly an isometry on its row space.
        largest, typical: As in `Spectrum`.
        guess: From data and their weights, or None, to a rough solution.
        trusted: Computes an array that is 1 where the data determines x well, and otherwise 0.
        has_gaps: Whether some waves are never measured, however many data there are.
    """

    response: Callable[[], Array]
    largest: float
    typical: float
    guess: Callable[[Array, Array | None], Array]
    trusted: Callable[[], Array]
    has_gaps: bool = False

    def scaled(self, factor: float) -> RampPreconditioner:
        return RampPreconditioner(
            lambda: factor**2 * self.response(),
            abs(factor) * self.largest,
            abs(factor) * self.typical,
            lambda data, weights: self.guess(data, weights) / factor,
            self.trusted,
            self.has_gaps,
        )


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
    preconditioner: RampPreconditioner | None = None
    column_squares: Callable[[Array | None], Array] | None = None
    """Computes the diagonal of AᵀWA for any weights W, where the entries are at hand."""
    differences: Differences | None = None
    """Those that a gradient takes."""
    gain: float | None = None
    """c, where AᵀA is known to be cI. The symbol is then that scalar, whatever the shape."""
    takes_parts: bool = False
    """Whether x is the two parts of a complex array, whose columns are then alike."""
    gram: Callable[[Array, Array | None], Array] | None = None
    """Computes AᵀWA for the columns at some indices, if A is a matrix and x a vector."""

    def transposed(self) -> BoundOperator:
        turned = BoundOperator(
            self.backend, self.adjoint, self.forward, self.out_shape, self.in_shape
        )
        if self.gain and math.prod(self.in_shape) == math.prod(self.out_shape):
            return replace(turned, symbol=self.symbol, gain=self.gain)
        return turned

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
            symbol=self.symbol if self.gain else None,
            preconditioner=None,
            differences=None,
            gram=None,
            takes_parts=self.takes_parts and shape[0] == 2,
            column_squares=squares and (lambda weights: reshape(squares(weights), shape)),
        )

    def into_shape(self, shape: Shape) -> BoundOperator:
        """Likewise for its outputs."""
        if shape == self.out_shape:
            return self
        turned = self.transposed().on_shape(shape)
        plain = BoundOperator(self.backend, turned.adjoint, turned.forward, self.in_shape, shape)
        return replace(plain, symbol=self.symbol, gain=self.gain)

    def scaled(self, factor: float) -> BoundOperator:
        scale, symbol, squares = self.backend.scale, self.symbol, self.column_squares
        along, gram = self.differences, self.gram
        return replace(
            self,
            forward=lambda x, out: scale(factor, self.forward(x, out), out),
            adjoint=lambda r, out: scale(factor, self.adjoint(r, out), out),
            symbol=symbol and (lambda lengths: factor**2 * symbol(lengths)),
            preconditioner=self.preconditioner.scaled(factor)
            if self.preconditioner and factor
            else None,
            column_squares=squares and (lambda weights: factor**2 * squares(weights)),
            differences=along and Differences(along.axes, tuple(factor * s for s in along.scales)),
            gain=self.gain and factor**2 * self.gain,
            gram=gram and (lambda places, weights: factor**2 * gram(places, weights)),
        )

    def plus(self, other: BoundOperator) -> BoundOperator:
        backend = self.backend

        def total(first: BoundOperator, second: BoundOperator) -> Map:
            scratch = backend.empty(first.out_shape)
            return lambda x, out: backend.axpby(
                1, first.forward(x, out), 1, second.forward(x, scratch), out
            )

        forward, adjoint = total(self, other), total(self.transposed(), other.transposed())
        return BoundOperator(backend, forward, adjoint, self.in_shape, self.out_shape)

    def after(self, first: BoundOperator) -> BoundOperator:
        """The product. An orthogonal factor on the left changes no symbol."""
        between, gain, symbol = self.backend.empty(self.in_shape), self.gain, first.symbol
        return BoundOperator(
            self.backend,
            lambda x, out: self.forward(first.forward(x, between), out),
            lambda r, out: first.adjoint(self.adjoint(r, between), out),
            first.in_shape,
            self.out_shape,
            (lambda lengths: gain * symbol(lengths)) if gain and symbol else None,
            gain=gain and first.gain and gain * first.gain,
        )

    def for_each(self, count: int, axis: int) -> BoundOperator:
        """For each part along a new first axis (0), or each column along a last one (−1)."""
        backend, xp = self.backend, self.backend.xp
        symbol, squares = self.symbol, self.column_squares

        def wider(shape: Shape) -> Shape:
            return (*shape, count) if axis else (count, *shape)

        def parts(array: Array) -> list[Array]:
            return [backend.contiguous(array[(..., k) if axis else (k, ...)]) for k in range(count)]

        def each(apply: Map, shape: Shape) -> Map:
            def apply_to_each(x: Array, out: Array) -> Array:
                if axis:
                    results = [apply(part, backend.empty(shape)) for part in parts(x)]
                    return backend.copy(xp.stack(results, axis=axis), out)
                flat = xp.reshape(out, (-1,))
                results = list(map(apply, parts(x), backend.split(flat, [shape] * count)))
                return xp.reshape(backend.join(results, flat), wider(shape))

            return apply_to_each

        def wider_symbol(lengths: Shape) -> Array:
            assert symbol is not None
            own = symbol(lengths[:-1] if axis else lengths[1:])
            return own[..., None] + backend.zeros(lengths[-1:]) if axis and own.ndim else own

        def wider_squares(weights: Array | None) -> Array:
            assert squares is not None
            return xp.stack(
                list(map(squares, [None] * count if weights is None else parts(weights))), axis=axis
            )

        return BoundOperator(
            backend,
            each(self.forward, self.out_shape),
            each(self.adjoint, self.in_shape),
            wider(self.in_shape),
            wider(self.out_shape),
            symbol and wider_symbol,
            column_squares=squares and wider_squares,
            gain=self.gain,
            takes_parts=not axis,
        )

    def with_rows_scaled(self, factors: Array) -> BoundOperator:
        """diag(factors)·A."""
        multiply, scaled = self.backend.multiply, cache(partial(self.backend.empty, self.out_shape))
        # The mean weight makes a fair symbol, but a constant one would be taken for exact.
        symbol, squares, gram = None if self.gain else self.symbol, self.column_squares, self.gram
        return replace(
            self,
            forward=lambda x, out: multiply(factors, self.forward(x, out), out),
            adjoint=lambda r, out: self.adjoint(multiply(factors, r, scaled()), out),
            symbol=symbol and (lambda n: symbol(n) * self.backend.xp.mean(factors * factors)),
            gain=None,
            preconditioner=None,
            differences=None,
            column_squares=squares and (lambda w: squares(factors**2 * (1 if w is None else w))),
            gram=gram and (lambda places, w: gram(places, factors**2 * (1 if w is None else w))),
        )

    def with_columns_scaled(self, factors: Array) -> BoundOperator:
        """A·diag(factors)."""
        scaled, whole = self.transposed().with_rows_scaled(factors).transposed(), self.gram

        def gram(places: Array, weights: Array | None) -> Array:
            assert whole is not None
            own = self.backend.xp.take(factors, places)
            return own[:, None] * whole(places, weights) * own

        return replace(scaled, gram=whole and gram)


def identity(backend: Backend, shape: Shape) -> BoundOperator:
    copy = backend.copy
    return BoundOperator(backend, copy, copy, shape, shape, lambda _: backend.scalar(1), gain=1.0)


def stack(parts: Sequence[BoundOperator], weights: Sequence[float]) -> BoundOperator:
    """Each times its weight, one above the other, with one flat vector for their output."""
    backend, shapes = parts[0].backend, [part.out_shape for part in parts]
    scratch, terms = backend.empty(parts[0].in_shape), list(zip(parts, weights, strict=True))

    def forward(x: Array, out: Array) -> Array:
        results = []
        for (part, weight), own in zip(terms, backend.split(out, shapes), strict=True):
            own = part.forward(x, own)
            results.append(own if weight == 1 else backend.scale(weight, own, own))
        return backend.join(results, out)

    def adjoint(r: Array, out: Array) -> Array:
        first, *others = backend.split(r, shapes)
        total, factor = parts[0].adjoint(first, out), weights[0]
        for (part, weight), own in zip(terms[1:], others, strict=True):
            total, factor = backend.axpby(factor, total, weight, part.adjoint(own, scratch), out), 1
        return total if factor == 1 else backend.scale(factor, total, out)

    def symbol(lengths: Shape) -> Array:
        return sum(weight**2 * part.symbol(lengths) for part, weight in terms if part.symbol)

    is_orthogonal = all(part.gain for part in parts)
    return BoundOperator(
        backend,
        forward,
        adjoint,
        parts[0].in_shape,
        (sum(map(math.prod, shapes)),),
        symbol if all(part.symbol for part in parts) else None,
        gain=sum(weight**2 * (part.gain or 0) for part, weight in terms) if is_orthogonal else None,
    )
