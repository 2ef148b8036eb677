"""The operator type."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends import Backend, backend_for, on_input_device
from sr3gpu.operators.bound import BoundOperator


class LinearOperator:
    """A linear map between shaped arrays, given by its action and that of its adjoint.

    ``A @ x`` and ``A.T @ r`` keep the namespace, device and dtype of their input.

    Args:
        forward: Takes an array of `in_shape` to one of `out_shape`, and leaves it unchanged.
        adjoint: The transpose of `forward`; `check_adjoint` tests that it is.
    """

    __array_ufunc__ = None  # makes NumPy refuse `array @ A` instead of building an object array

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        in_shape: int | Shape,
        out_shape: int | Shape,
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

    @on_input_device
    def __matmul__(self, x: Array) -> Array:
        x = _checks.real_array(x, "the operand")
        A = self._taking(tuple(x.shape), is_adjoint=False)
        x = _checks.shaped(x, "the operand", A.in_shape, "the operator takes")
        backend = backend_for(x)
        bound = A._bind(backend, "the operator")
        return bound.forward(backend.contiguous(x), backend.empty(A.out_shape))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.in_shape} → {self.out_shape}>"

    def _taking(self, shape: Shape, is_adjoint: bool) -> LinearOperator:
        """This operator, or one like it that suits an operand of that shape."""
        return self

    def _bind(self, backend: Backend, name: str) -> BoundOperator:
        """Prepare for repeated use on one back end. Errors call the operator `name`."""
        return BoundOperator(
            backend,
            checked_map(backend, self._forward, self.out_shape, name),
            checked_map(backend, self._adjoint, self.in_shape, f"the adjoint of {name}"),
            self.in_shape,
            self.out_shape,
        )


class BuiltInOperator(LinearOperator):
    """An operator that implements `_bind` itself, instead of holding two functions."""

    def __init__(self, in_shape: Shape, out_shape: Shape) -> None:
        self.in_shape, self.out_shape = in_shape, out_shape


class Reused(BuiltInOperator):
    """An operator that is bound, and has its symbol measured, once for a series of solves.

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


class _Transpose(BuiltInOperator):
    def __init__(self, original: LinearOperator) -> None:
        super().__init__(original.out_shape, original.in_shape)
        self._original = original

    @property
    def T(self) -> LinearOperator:
        return self._original

    def __repr__(self) -> str:
        return f"{self._original!r}.T"

    def _taking(self, shape: Shape, is_adjoint: bool) -> LinearOperator:
        return _Transpose(self._original._taking(shape, not is_adjoint))

    def _bind(self, backend: Backend, name: str) -> BoundOperator:
        return self._original._bind(backend, name).transposed()


def checked_map(
    backend: Backend, function: Callable[[Array], Array], shape: Shape, name: str
) -> Map:
    """Someone else's function as a `Map`. It may return its input or a buffer, hence the copy."""
    label = f"the output of {name}"

    def apply(x: Array, out: Array) -> Array:
        with backend.unfused():
            result = _checks.real_array(function(x), label)
        _checks.same_place(result, label, backend.xp, backend.device)
        return backend.copy(_checks.shaped(result, label, shape, "it should have"), out)

    return apply
