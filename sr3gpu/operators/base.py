"""The operator type."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend, backend_for, on_input_device
from sr3gpu.operators.bound import BoundOperator
from sr3gpu.operators.functions import Function, checked_function, for_complex_too, real_map


class LinearOperator:
    """A linear map between shaped arrays, given by its action and that of its adjoint.

    ``A @ x`` and ``A.T @ r`` keep the namespace, device and precision of their input, which may
    have one more axis at the end for several operands at once. ``A.T`` is the conjugate transpose,
    as is ``A.H``. ``2 * A``, ``A + B``, ``A - B`` and ``A @ B`` are operators too.

    Args:
        forward: Takes an array of `in_shape` to one of `out_shape`, and leaves it unchanged.
        adjoint: The conjugate transpose of `forward`; `check_adjoint` tests that it is.
    """

    __array_ufunc__ = None  # makes NumPy leave `matrix @ A` and the like to the methods here
    _is_real = False  # whether that is known without a product

    def __init__(
        self, forward: Function, adjoint: Function, in_shape: int | Shape, out_shape: int | Shape
    ) -> None:
        for name, function in [("forward", forward), ("adjoint", adjoint)]:
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        self._forward, self._adjoint = forward, adjoint
        self.in_shape = _checks.shape(in_shape, "in_shape")
        self.out_shape = _checks.shape(out_shape, "out_shape")

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that this stands for."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    @property
    def T(self) -> LinearOperator:
        return _Transpose(self)

    @property
    def H(self) -> LinearOperator:
        return self.T

    @on_input_device
    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or hasattr(x, "matvec") or hasattr(x, "tocsr"):
            return _algebra().product(self, x)
        x = _checks.number_array(x, "the operand")
        A, x = fitted(self, x, "the operand", "the operator takes", is_adjoint=False)
        backend = backend_for(x)
        result = A._functions(backend, "the operator")[0](x)
        return result if A._is_real else backend.fresh(result)

    def __rmatmul__(self, other: Any) -> LinearOperator:
        return _algebra().product(other, self)

    def __mul__(self, factor: complex) -> LinearOperator:
        return _algebra().multiple(factor, self)

    def __truediv__(self, divisor: complex) -> LinearOperator:
        return self * (1 / divisor)

    def __neg__(self) -> LinearOperator:
        return self * -1

    def __add__(self, other: Any) -> LinearOperator:
        return _algebra().total(self, 1, other)

    def __sub__(self, other: Any) -> LinearOperator:
        return _algebra().total(self, -1, other)

    def __rsub__(self, other: Any) -> LinearOperator:
        return -self + other

    def __radd__(self, other: Any) -> LinearOperator:
        return self if isinstance(other, int) and not other else self + other  # as `sum` starts

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.in_shape} → {self.out_shape}>"

    def _taking(self, shape: Shape, is_adjoint: bool) -> LinearOperator:
        """This operator, or one like it that suits an operand of that shape."""
        own = self.out_shape if is_adjoint else self.in_shape
        if len(shape) < 2 or _checks.shapes_fit(shape, own) or not shape[-1]:
            return self
        return self._on_columns(shape[-1]) if _checks.shapes_fit(shape[:-1], own) else self

    def _on_columns(self, count: int) -> LinearOperator:
        return _algebra().OnColumns(self, count)

    def _functions(self, backend: Backend, name: str) -> tuple[Function, Function]:
        """The map and its adjoint, for any operands. Errors call the operator `name`."""
        forward = checked_function(backend, self._forward, self.out_shape, name)
        adjoint = checked_function(backend, self._adjoint, self.in_shape, f"the adjoint of {name}")

        @functools.cache
        def is_real() -> bool:
            probes = [(forward, self.in_shape), (adjoint, self.out_shape)]
            return not any(_checks.is_complex(f(backend.zeros(shape) + 1)) for f, shape in probes)

        return for_complex_too(backend, forward, is_real), for_complex_too(
            backend, adjoint, is_real
        )

    def _bind(self, backend: Backend, name: str) -> BoundOperator:
        """Prepare a real operator for repeated use on one back end."""
        forward, adjoint = (real_map(backend, f, name) for f in self._functions(backend, name))
        return BoundOperator(backend, forward, adjoint, self.in_shape, self.out_shape)


def _algebra() -> Any:
    from sr3gpu.operators import algebra  # which builds on this module

    return algebra


class BuiltInOperator(LinearOperator):
    """A real operator that implements `_bind` itself, instead of holding two functions."""

    _is_real = True

    def __init__(self, in_shape: Shape, out_shape: Shape) -> None:
        self.in_shape, self.out_shape = in_shape, out_shape

    def _functions(self, backend: Backend, name: str) -> tuple[Function, Function]:
        def function(A: BoundOperator, x: Array) -> Array:
            if not _checks.is_complex(x):
                return A.forward(backend.contiguous(x), backend.empty(A.out_shape))
            both = A.for_each(2, axis=0)
            parts = backend.as_parts(x, backend.empty(both.in_shape))
            return backend.as_complex(both.forward(parts, backend.empty(both.out_shape)))

        bound = self._bind(backend, name)
        return functools.partial(function, bound), functools.partial(function, bound.transposed())


class Reused(BuiltInOperator):
    """A real operator that is bound, and has its symbol measured, once for a series of solves.

    They must follow one another, and share a namespace, device and dtype.
    """

    def __init__(self, original: LinearOperator) -> None:
        super().__init__(original.in_shape, original.out_shape)
        self._original = original
        self._bound: BoundOperator | None = None

    def _bind(self, backend: Backend, name: str) -> BoundOperator:
        if self._bound is None:
            bound = self._original._bind(backend, name)
            self._bound = replace(bound, symbol=bound.symbol and functools.cache(bound.symbol))
        return self._bound


class _Transpose(LinearOperator):
    def __init__(self, original: LinearOperator) -> None:
        self.in_shape, self.out_shape = original.out_shape, original.in_shape
        self._original, self._is_real = original, original._is_real

    @property
    def T(self) -> LinearOperator:
        return self._original

    def __repr__(self) -> str:
        return f"{self._original!r}.T"

    def _taking(self, shape: Shape, is_adjoint: bool) -> LinearOperator:
        return _Transpose(self._original._taking(shape, not is_adjoint))

    def _functions(self, backend: Backend, name: str) -> tuple[Function, Function]:
        return self._original._functions(backend, name)[::-1]

    def _bind(self, backend: Backend, name: str) -> BoundOperator:
        return self._original._bind(backend, name).transposed()


def fitted(
    operator: LinearOperator, array: Array, name: str, source: str, is_adjoint: bool
) -> tuple[LinearOperator, Array]:
    """The operator for that operand, which may be several, and the operand in its shape."""
    given, own = tuple(array.shape), operator.out_shape if is_adjoint else operator.in_shape
    operator = operator._taking(given, is_adjoint)
    wanted = operator.out_shape if is_adjoint else operator.in_shape
    if wanted == (*own, *given[-1:]) != given:  # each is flat
        array = _checks.shaped(array, name, (math.prod(wanted),), source)
    return operator, _checks.shaped(array, name, wanted, source)
