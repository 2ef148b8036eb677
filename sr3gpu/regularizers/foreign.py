"""Other people's regularisers: any object with ``reg(y)`` and ``reg.prox(v, step)``."""

from typing import Any

from sr3gpu._types import Array, Scalar, Shape
from sr3gpu.backends import Backend
from sr3gpu.operators.functions import checked_function, real_map
from sr3gpu.operators.kinds import outward
from sr3gpu.regularizers.base import Regularizer
from sr3gpu.regularizers.bound import BoundRegularizer


def bind_regularizer(
    reg: Any, backend: Backend, shape: Shape, is_complex: bool = False
) -> BoundRegularizer:
    """Accept one of ours, or one of those. `shape` is that of y as a user sees it."""
    if isinstance(reg, type) or not (callable(reg) and callable(getattr(reg, "prox", None))):
        raise TypeError(
            "reg must be a regulariser such as L1(0.1), or an object with reg(y) and "
            f"reg.prox(v, step), not {reg!r}"
        )
    # A user's subclass may have replaced either method, so it is called through them.
    if isinstance(reg, Regularizer) and type(reg).__module__.startswith("sr3gpu."):
        return reg.bound_to(backend, shape, is_complex)
    xp = backend.xp
    # PyProximal's take flat vectors, and know their shapes themselves.
    takes_flat = any(kind.__module__.startswith("pyproximal") for kind in type(reg).__mro__)

    def as_given(y: Array) -> Array:
        return xp.reshape(outward(backend, y, is_complex), (-1,) if takes_flat else shape)

    def prox(v: Array, step: float, out: Array) -> Array:
        function = checked_function(backend, lambda v: reg.prox(v, step), shape, "reg.prox")
        v = as_given(backend.copy(v, out))  # as a prox may work in place
        if is_complex:
            return backend.as_parts(function(v), out)
        return real_map(backend, function, "reg.prox")(v, out)

    def value(y: Array) -> Scalar:
        y = as_given(y)
        with backend.unfused():
            given = xp.asarray(reg(y), device=backend.device)
        if given.dtype == xp.bool:  # some libraries' constraints answer whether y is feasible
            return backend.scalar(0)
        given = xp.real(given) if xp.isdtype(given.dtype, "complex floating") else given
        given = xp.reshape(xp.astype(given, backend.dtype), ())
        # A projected point can miss its constraint by a rounding error.
        return backend.select(given == xp.inf, backend.scalar(0), given[()])

    # A subclass of a nonconvex one of ours is nonconvex too, but any other may have become so.
    is_nonconvex = isinstance(reg, Regularizer) and not reg.bound_to(backend, shape).convex
    return BoundRegularizer(
        prox, value, convex=getattr(reg, "convex", False if is_nonconvex else None)
    )
