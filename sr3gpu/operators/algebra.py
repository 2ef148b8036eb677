"""Operators made of others. Each says how to combine their functions and, where all are real, their
bound forms, which carry a symbol and a model along."""

import cmath
import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend
from sr3gpu.operators import bound
from sr3gpu.operators.adapters import as_operator
from sr3gpu.operators.base import LinearOperator
from sr3gpu.operators.bound import BoundOperator
from sr3gpu.operators.functions import Function

_Pair = tuple[Function, Function]


def stack(operators: Sequence[Any]) -> LinearOperator:
    """Operators on the same x, one above the other.

    The output has shape ``(len(operators), *out_shape)`` if they agree in that, and is otherwise
    flat. To put them side by side, stack their adjoints and take the adjoint of that.
    """
    if not isinstance(operators, list | tuple) or not operators:
        raise TypeError("operators must be a list of one or more matrices or operators")
    return _Stack([as_operator(part, "each of operators") for part in operators])


def multiple(factor: Any, operator: LinearOperator) -> LinearOperator:
    if not isinstance(factor, numbers.Complex) and getattr(factor, "shape", None) != ():
        raise TypeError(
            f"an operator can only be multiplied by a number, not by {type(factor).__name__}: "
            "use @ for a product"
        )
    if not cmath.isfinite(factor := complex(factor)):
        raise ValueError("an operator's factor must be finite")
    return _Multiple(factor if factor.imag else factor.real, operator)


def total(first: LinearOperator, sign: int, second: Any) -> LinearOperator:
    second = as_operator(second, "a term")
    return _Sum(first, second if sign > 0 else -second)


def product(left: Any, right: Any) -> LinearOperator:
    return _Product(as_operator(left, "a factor"), as_operator(right, "a factor"))


def _common(shapes: Sequence[Shape], problem: str) -> Shape:
    """Of shapes that are equal but for being flattened, the one with the most axes."""
    shape = max(shapes, key=len)
    if not all(_checks.shapes_fit(other, shape) for other in shapes):
        raise ValueError(f"{problem} shapes {' and '.join(map(str, shapes))}")
    return shape


class _Composite(LinearOperator):
    def __init__(self, parts: Sequence[LinearOperator], in_shape: Shape, out_shape: Shape) -> None:
        self._parts, self.in_shape, self.out_shape = parts, in_shape, out_shape
        self._is_real = all(part._is_real for part in parts)

    def _functions(self, backend: Backend, name: str) -> _Pair:
        reshape = backend.xp.reshape

        def of_any_shape(part: LinearOperator) -> _Pair:
            forward, adjoint = part._functions(backend, name)
            return (
                lambda x: forward(reshape(x, part.in_shape)),
                lambda r: adjoint(reshape(r, part.out_shape)),
            )

        forward, adjoint = self._combined(backend, *map(of_any_shape, self._parts))
        return (
            lambda x: reshape(forward(x), self.out_shape),
            lambda r: reshape(adjoint(r), self.in_shape),
        )

    def _bind(self, backend: Backend, name: str) -> BoundOperator:
        """A real whole may have complex parts, as Fᴴ·F does."""
        from sr3gpu.operators.kinds import is_real

        if self._is_real or (
            self._has_real_factors and all(is_real(part, backend, name) for part in self._parts)
        ):
            whole = self._bound(*(part._bind(backend, name) for part in self._parts))
            return whole.on_shape(self.in_shape).into_shape(self.out_shape)
        return super()._bind(backend, name)

    _has_real_factors = True

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        raise NotImplementedError

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        raise NotImplementedError


class _Multiple(_Composite):
    def __init__(self, factor: complex, operator: LinearOperator) -> None:
        super().__init__([operator], operator.in_shape, operator.out_shape)
        self._factor, self._has_real_factors = factor, not factor.imag
        self._is_real &= self._has_real_factors

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        (forward, adjoint), factor = parts[0], self._factor
        return lambda x: factor * forward(x), lambda r: adjoint(factor.conjugate() * r)

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        return parts[0].scaled(self._factor.real)


class _Sum(_Composite):
    def __init__(self, *terms: LinearOperator) -> None:
        in_shape = _common([term.in_shape for term in terms], "the terms of a sum take")
        out_shape = _common([term.out_shape for term in terms], "the terms of a sum return")
        super().__init__(terms, in_shape, out_shape)

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        forwards, adjoints = zip(*parts, strict=True)
        return (
            lambda x: _added(backend, forwards, [x] * len(parts)),
            lambda r: _added(backend, adjoints, [r] * len(parts)),
        )

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        first, second = (part.on_shape(self.in_shape).into_shape(self.out_shape) for part in parts)
        return first.plus(second)


class _Product(_Composite):
    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        _common([left.in_shape, right.out_shape], "the factors of a product meet with")
        super().__init__([left, right], right.in_shape, left.out_shape)

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        (left, left_adjoint), (right, right_adjoint) = parts
        fresh = backend.fresh  # as the two may share a buffer
        return lambda x: left(fresh(right(x))), lambda r: right_adjoint(fresh(left_adjoint(r)))

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        left, right = parts
        return left.after(right.into_shape(left.in_shape))


class _Stack(_Composite):
    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        shapes = [part.out_shape for part in parts]
        out_shape = (
            (len(parts), *shapes[0]) if len(set(shapes)) == 1 else (sum(map(math.prod, shapes)),)
        )
        super().__init__(
            parts, _common([p.in_shape for p in parts], "stacked operators take"), out_shape
        )

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        xp, (forwards, adjoints) = backend.xp, zip(*parts, strict=True)
        shapes = [part.out_shape for part in self._parts]
        return (
            lambda x: xp.concat([xp.reshape(backend.fresh(f(x)), (-1,)) for f in forwards]),
            lambda r: _added(backend, adjoints, backend.split(xp.reshape(r, (-1,)), shapes)),
        )

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        return bound.stack([part.on_shape(self.in_shape) for part in parts], [1] * len(parts))


class OnColumns(_Composite):
    """The same operator for each index along a last axis."""

    def __init__(self, operator: LinearOperator, count: int) -> None:
        super().__init__([operator], (*operator.in_shape, count), (*operator.out_shape, count))

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        def on_each(function: Function, array: Array) -> Array:
            columns = (backend.fresh(array[..., k]) for k in range(array.shape[-1]))
            return backend.xp.stack([backend.fresh(function(c)) for c in columns], axis=-1)

        forward, adjoint = (functools.partial(on_each, function) for function in parts[0])
        return forward, adjoint

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        return parts[0].for_each(self.in_shape[-1], axis=-1)


def _added(backend: Backend, functions: Sequence[Function], operands: Sequence[Array]) -> Array:
    """Each result is copied at once, as two functions may share a buffer."""
    results = (backend.fresh(f(x)) for f, x in zip(functions, operands, strict=True))
    return functools.reduce(lambda a, b: a + b, (backend.xp.reshape(r, (-1,)) for r in results))
