"""Other people's functions on arrays, made safe to call."""

import warnings
from collections.abc import Callable

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends import Backend

Function = Callable[[Array], Array]
"""On real or complex arrays, as a user sees them. The result may be its input, or a buffer."""


def checked_function(backend: Backend, function: Function, shape: Shape, name: str) -> Function:
    """Someone else's, with its result checked."""
    label = f"the output of {name}"

    def apply(x: Array) -> Array:
        with backend.unfused():
            result = _checks.number_array(function(x), label)
        _checks.same_place(result, label, backend.xp, backend.device)
        return _checks.shaped(result, label, shape, "it should have")

    return apply


def for_complex_too(backend: Backend, function: Function, is_real: Callable[[], bool]) -> Function:
    """A real operator may drop an imaginary part, or refuse it. It then gets each part in turn."""
    by_parts: bool | None = None

    def apply(x: Array) -> Array:
        nonlocal by_parts
        if by_parts is False or not _checks.is_complex(x):
            return function(x)
        if by_parts is None:
            try:
                with warnings.catch_warnings(
                    action="ignore", category=np.exceptions.ComplexWarning
                ):
                    result = backend.fresh(function(x))  # the probes may reuse a buffer
                by_parts = not _checks.is_complex(result) and is_real()
            except TypeError:  # as NumPy will not add it into a real array
                if not (by_parts := is_real()):
                    raise
            if not by_parts:
                return result
        real, imaginary = (
            backend.fresh(function(backend.fresh(part(x))))
            for part in (backend.xp.real, backend.xp.imag)
        )
        return real + 1j * imaginary

    return apply


def real_map(backend: Backend, function: Function, name: str) -> Map:
    return lambda x, out: backend.copy(
        _checks.real_array(function(x), f"the output of {name}"), out
    )
