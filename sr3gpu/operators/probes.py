"""The dot test."""

from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend, backend_for, on_input_device
from sr3gpu.operators.adapters import as_operator


@on_input_device
def check_adjoint(A: Any, *, like: Array | None = None, tol: float | None = None) -> float:
    """The dot test: compare ⟨Ax, r⟩ with ⟨x, Aᵀr⟩ for random x and r.

    Args:
        like: An array with the namespace, device and dtype to test in. By default that is a
            matrix's own, and otherwise NumPy's float64.
        tol: The largest mismatch that passes; by default, well above float32 rounding.

    Returns:
        The mismatch, relative to the typical size of the two products.

    Raises:
        ValueError: If the mismatch exceeds `tol`.
    """
    operator = as_operator(A, "A")
    tol = 1e-3 if tol is None else _checks.nonnegative(tol, "tol")
    if like is None:
        like = getattr(operator, "_entries", np.zeros(1))
    backend = backend_for(_checks.real_array(like, "like"))
    bound, worst = operator._bind(backend, "A"), 0.0
    for seed in range(0, 6, 2):
        x, r = noise(backend, bound.in_shape, seed), noise(backend, bound.out_shape, seed + 1)
        Ax = bound.forward(x, backend.empty(bound.out_shape))
        Atr = bound.adjoint(r, backend.empty(bound.in_shape))
        size = backend.xp.maximum(backend.norm(Ax), backend.norm(Atr))
        mismatch = abs(float(backend.ratio(backend.dot(Ax, r) - backend.dot(x, Atr), size)))
        if not mismatch <= tol:
            raise ValueError(
                f"A fails the dot test: ⟨Ax, r⟩ and ⟨x, Aᵀr⟩ differ by {mismatch:.1e} of their "
                "size, so its adjoint is not the transpose of its forward map"
            )
        worst = max(worst, mismatch)
    return worst


def noise(backend: Backend, shape: Shape, seed: int) -> Array:
    return backend.from_host(np.random.default_rng(seed).standard_normal(shape, np.float32))
