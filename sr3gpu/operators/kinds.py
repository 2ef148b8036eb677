"""Complex operators as real ones.

Inside a solver, a complex array is the real one of its two parts, along a new first axis. Inner
products of those are the real parts of the complex ones, so the conjugate transpose is the adjoint,
and no algorithm changes. An operator may be complex on either side alone.
"""

from typing import NamedTuple

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends import Backend
from sr3gpu.operators.bound import BoundOperator
from sr3gpu.operators.core import Operator, Transpose
from sr3gpu.operators.functions import Function


class Kinds(NamedTuple):
    """Whether an operator's input and output are complex."""

    x: bool
    image: bool


def parts_shape(shape: Shape, is_complex: bool) -> Shape:
    return (2, *shape) if is_complex else shape


def inward(backend: Backend, array: Array, is_complex: bool) -> Array:
    """A user's array as a solver holds it."""
    if is_complex:
        return backend.as_parts(array, backend.empty((2, *array.shape)))
    return backend.contiguous(array)


def outward(backend: Backend, array: Array, is_complex: bool) -> Array:
    return backend.as_complex(array) if is_complex else array


def kinds_for_x(operator: Operator, backend: Backend, name: str, is_complex: bool) -> Kinds:
    """Someone else's operator is asked, with a product."""
    if operator.is_known_real:
        return Kinds(is_complex, is_complex)
    probe = outward(
        backend, backend.zeros(parts_shape(operator.in_shape, is_complex)) + 1, is_complex
    )
    return Kinds(is_complex, _checks.is_complex(operator.functions_on(backend, name)[0](probe)))


def kinds_for_data(
    operator: Operator, backend: Backend, name: str, is_complex: bool, real_x: bool
) -> Kinds:
    """x is complex if the adjoint makes it so, unless it must be real."""
    if not kinds_for_x(Transpose(operator), backend, name, is_complex).image:
        return Kinds(False, is_complex)
    return Kinds(not real_x, is_complex or kinds_for_x(operator, backend, name, not real_x).image)


def is_real(operator: Operator, backend: Backend, name: str) -> bool:
    return not any(
        kinds_for_x(A, backend, name, False).image for A in (operator, Transpose(operator))
    )


def bind(operator: Operator, backend: Backend, name: str, kinds: Kinds) -> BoundOperator:
    if operator.is_known_real and kinds.x and kinds.image:
        return operator.bound_to(backend, name).for_each(2, axis=0)
    if not kinds.x and not kinds.image:
        return operator.bound_to(backend, name)

    def on_parts(function: Function, takes_complex: bool, gives_complex: bool) -> Map:
        def apply(x: Array, out: Array) -> Array:
            result = function(outward(backend, x, takes_complex))
            if gives_complex:
                return backend.as_parts(result, out)
            is_complex = _checks.is_complex(result)
            return backend.copy(backend.xp.real(result) if is_complex else result, out)

        return apply

    forward, adjoint = operator.functions_on(backend, name)
    return BoundOperator(
        backend,
        on_parts(forward, kinds.x, kinds.image),
        on_parts(adjoint, kinds.image, kinds.x),
        parts_shape(operator.in_shape, kinds.x),
        parts_shape(operator.out_shape, kinds.image),
        takes_parts=kinds.x,
    )
