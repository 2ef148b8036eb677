"""Operators made of others. Each says how to combine their functions and, where all are real, their
bound forms, which carry a symbol and a preconditioner along."""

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
from sr3gpu.operators.bound import BoundOperator
from sr3gpu.operators.core import Operator
from sr3gpu.operators.functions import Function
from sr3gpu.operators.kinds import is_real

_Pair = tuple[Function, Function]


def multiple(factor: Any, operator: Operator) -> Operator:
    if not isinstance(factor, numbers.Complex) and getattr(factor, "shape", None) != ():
        raise TypeError(
            f"an operator can only be multiplied by a number, not by {type(factor).__name__}: "
            "use @ for a product"
        )
    if not cmath.isfinite(factor := complex(factor)):
        raise ValueError("an operator's factor must be finite")
    return Multiple(factor if factor.imag else factor.real, operator)


def total(first: Operator, sign: int, second: Any) -> Operator:
    second = as_operator(second, "a term")
    return Sum(first, second if sign > 0 else Multiple(-1.0, second))


def product(left: Any, right: Any) -> Operator:
    return Product(as_operator(left, "a factor"), as_operator(right, "a factor"))


def on_columns(operator: Operator, count: int) -> Operator:
    """The same for each index along a new last axis."""
    shape = *operator.in_shape, count
    variant = operator.variant_for(shape, is_adjoint=False)
    is_right = variant and variant.out_shape == (*operator.out_shape, count)
    return variant if variant and is_right else _OnColumns(operator, count)


def taking(operator: Operator, shape: Shape, is_adjoint: bool) -> Operator:
    """That operator, or one like it that suits an operand of that shape."""
    own = operator.out_shape if is_adjoint else operator.in_shape
    if len(shape) < 2 or _checks.shapes_fit(shape, own) or 0 in shape:
        return operator
    if variant := operator.variant_for(shape, is_adjoint):
        return variant
    return _OnColumns(operator, shape[-1]) if _checks.shapes_fit(shape[:-1], own) else operator


def fitted(
    operator: Operator, array: Array, name: str, source: str, is_adjoint: bool
) -> tuple[Operator, Array]:
    """The operator for that operand, which may be several, and the operand in its shape."""
    given, own = tuple(array.shape), operator.out_shape if is_adjoint else operator.in_shape
    operator = taking(operator, given, is_adjoint)
    wanted = operator.out_shape if is_adjoint else operator.in_shape
    if wanted == (*own, *given[-1:]) != given:  # each is flat
        array = _checks.shaped(array, name, (math.prod(wanted),), source)
    return operator, _checks.shaped(array, name, wanted, source)


def _common(shapes: Sequence[Shape], problem: str) -> Shape:
    """Of shapes that are equal but for being flattened, the one with the most axes."""
    shape = max(shapes, key=len)
    if not all(_checks.shapes_fit(other, shape) for other in shapes):
        raise ValueError(f"{problem} shapes {' and '.join(map(str, shapes))}")
    return shape


class _Composite(Operator):
    def __init__(self, parts: Sequence[Operator], in_shape: Shape, out_shape: Shape) -> None:
        self._parts, self.in_shape, self.out_shape = parts, in_shape, out_shape
        self.is_known_real = all(part.is_known_real for part in parts)

    def functions_on(self, backend: Backend, name: str) -> _Pair:
        reshape = backend.xp.reshape

        def of_any_shape(part: Operator) -> _Pair:
            forward, adjoint = part.functions_on(backend, name)
            return (
                lambda x: forward(reshape(x, part.in_shape)),
                lambda r: adjoint(reshape(r, part.out_shape)),
            )

        forward, adjoint = self._combined(backend, *map(of_any_shape, self._parts))
        return (
            lambda x: reshape(forward(x), self.out_shape),
            lambda r: reshape(adjoint(r), self.in_shape),
        )

    def bound_to(self, backend: Backend, name: str) -> BoundOperator:
        """A real whole may have complex parts, as Fᴴ·F does."""
        if self.is_known_real or (
            self._has_real_factors and all(is_real(part, backend, name) for part in self._parts)
        ):
            whole = self._bound(*(part.bound_to(backend, name) for part in self._parts))
            return whole.on_shape(self.in_shape).into_shape(self.out_shape)
        return super().bound_to(backend, name)

    _has_real_factors = True

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        raise NotImplementedError

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        raise NotImplementedError


class Multiple(_Composite):
    def __init__(self, factor: complex, operator: Operator) -> None:
        super().__init__([operator], operator.in_shape, operator.out_shape)
        self._factor, self._has_real_factors = factor, not factor.imag
        self.is_known_real &= self._has_real_factors

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        (forward, adjoint), factor = parts[0], self._factor
        return lambda x: factor * forward(x), lambda r: adjoint(factor.conjugate() * r)

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        return parts[0].scaled(self._factor.real)


class Sum(_Composite):
    def __init__(self, *terms: Operator) -> None:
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


class Product(_Composite):
    def __init__(self, left: Operator, right: Operator) -> None:
        _common([left.in_shape, right.out_shape], "the factors of a product meet with")
        super().__init__([left, right], right.in_shape, left.out_shape)

    def _combined(self, backend: Backend, *parts: _Pair) -> _Pair:
        (left, left_adjoint), (right, right_adjoint) = parts
        fresh = backend.fresh  # as the two may share a buffer
        return lambda x: left(fresh(right(x))), lambda r: right_adjoint(fresh(left_adjoint(r)))

    def _bound(self, *parts: BoundOperator) -> BoundOperator:
        left, right = parts
        return left.after(right.into_shape(left.in_shape))


class Stack(_Composite):
    def __init__(self, parts: Sequence[Operator]) -> None:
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


class _OnColumns(_Composite):
    def __init__(self, operator: Operator, count: int) -> None:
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
