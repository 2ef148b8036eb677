"""How uneven the columns of an operator are: the units that the entries of x are in."""

import numpy as np

from sr3gpu._types import Array
from sr3gpu.operators.bound import BoundOperator

# Norms within this factor of each other cost a solver little, and hide nothing from its stop.
_EVEN = 16
_MOST_PROBES = 16  # which leave an error of about 20% in each norm


def column_squares(A: BoundOperator) -> Array:
    """Proportional to the squared norms, roughly, and 0 for a column of zeros."""
    return A.column_squares(None) if A.column_squares else _probed_squares(A)


def column_units(A: BoundOperator, squares: Array) -> Array | None:
    """Each column's norm over the median, or None if they are all alike.

    They are powers of 2, so scaling by them is exact. A column of zeros gets 1.
    """
    xp, one = A.backend.xp, A.backend.scalar(1)
    if not _are_uneven(A, squares):
        return None
    ordered, zeros = xp.sort(xp.reshape(squares, (-1,))), int(xp.count_nonzero(squares == 0))
    median = ordered[(zeros + ordered.shape[0]) // 2]
    exponents = (xp.log2(xp.where(squares > 0, squares, median)) - xp.log2(median)) / 2
    return A.backend.contiguous((2 * one) ** xp.round(exponents))


def _are_uneven(A: BoundOperator, squares: Array) -> bool:
    xp = A.backend.xp
    most = xp.max(squares)
    least = xp.min(xp.where(squares > 0, squares, most))
    return bool(xp.isfinite(most) & (most / _EVEN**2 > least))


def _probed_squares(A: BoundOperator) -> Array:
    """An entry of Aᵀw sees its own column alone, so the smallest is found as well as the largest.
    Chance only makes them look more uneven."""
    backend, rng = A.backend, np.random.default_rng(0)
    total, echo = backend.zeros(A.in_shape), backend.empty(A.in_shape)
    for count in range(1, _MOST_PROBES + 1):
        # Sizes near 1 measure a short column at once, and unequal ones cannot cancel exactly.
        draw = rng.uniform(-1, 1, A.out_shape)
        echo = A.adjoint(backend.from_host(draw + np.sign(draw)), echo)
        total = backend.axpby(1, total, 1, backend.multiply(echo, echo, echo), total)
        squares = total + backend.xp.flip(total, axis=0) if A.takes_parts else total
        if count > 1 and not _are_uneven(A, squares):
            break
    return squares
