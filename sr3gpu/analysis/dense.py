"""Operators as dense matrices, within the size limit."""

from typing import Any

import array_api_compat
import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import backend_for, to_host
from sr3gpu.operators import Operator, as_operator
from sr3gpu.operators.adapters import Matrix

MOST_ENTRIES = 10**8


def dense_pair(A: Any, L: Any) -> tuple[np.ndarray, np.ndarray]:
    A, L = (to_host(M) if array_api_compat.is_array_api_obj(M) else M for M in (A, L))
    A = as_operator(A, "A")
    (m, n), L = A.shape, None if L is None else as_operator(L, "L")
    p = n if L is None else L.shape[0]
    if L is not None and L.shape[1] != n:
        raise ValueError(f"L has {L.shape[1]} columns, but A has {n}")
    check_size((m + p) * max(n, p))
    return _dense(A, "A"), np.eye(n) if L is None else _dense(L, "L")


def check_size(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"this analysis is dense, and A and L need {entries:.1e} entries where the limit is "
            f"{MOST_ENTRIES:.0e}: use a coarser grid"
        )


def dense_vector(vector: Array, name: str, length: int) -> np.ndarray:
    vector = to_host(_checks.real_array(vector, name)).astype(np.float64).ravel()
    _checks.finite(vector, name)
    return _checks.shaped(vector, name, (length,), "A calls for")


def _dense(operator: Operator, name: str) -> np.ndarray:
    bound = operator.bound_to(backend_for(np.zeros(1)), name)
    if isinstance(operator, Matrix):
        matrix = operator.matrix
        return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, np.float64)
    transpose, unit = np.empty(operator.shape[::-1]), np.zeros(operator.in_shape)
    for index, column in enumerate(transpose):
        unit.flat[index] = 1
        bound.forward(unit, column.reshape(operator.out_shape))
        unit.flat[index] = 0
    _checks.finite(transpose, name)
    return transpose.T


def rank_cutoff(matrix: np.ndarray) -> float:
    """The relative size below which a singular value is rounding."""
    return max(matrix.shape) * float(np.finfo(float).eps)
