"""Eldén's transformation of a problem in Lx to one in y = Lx."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sr3gpu._types import Array
from sr3gpu.analysis.dense import dense_pair, dense_vector, rank_cutoff
from sr3gpu.operators import LinearOperator, as_operator
from sr3gpu.solvers.api import admm, fista
from sr3gpu.solvers.result import Result


@dataclass(frozen=True, eq=False)
class StandardForm:
    """min ½‖Ay − b‖² + R(y) over the range of L, whose solution gives x = L_A† y + x_N.

    Attributes:
        A: The original A times L_A†.
        b: The original b, less A x_N.
        weighted_pinv: L_A†, the A-weighted pseudo-inverse of L.
        x_null: x_N, the best fit within the null space of L.
    """

    A: np.ndarray
    b: np.ndarray
    weighted_pinv: np.ndarray
    x_null: np.ndarray
    _range: np.ndarray  # an orthonormal basis for that of L
    _y_shape: tuple[int, ...]

    def to_x(self, y: Array) -> np.ndarray:
        return self.weighted_pinv @ dense_vector(y, "y", len(self._range)) + self.x_null

    def solve(self, reg: Any, **options: Any) -> Result:
        """Solve the original problem through this form, passing `tol` and the like on.

        That takes `fista` if L has full row rank. Otherwise `admm` keeps y in the range of L.
        """
        if misplaced := {"bounds", "weights", "x0"} & set(options):
            raise ValueError(f"{misplaced.pop()} cannot be used with the standard form: use admm")
        A, Q, shape = self.A, self._range, self._y_shape
        if Q.shape[0] == Q.shape[1]:
            shaped = LinearOperator(lambda y: A @ y.ravel(), lambda r: r @ A, shape, len(A))
            result = fista(shaped, self.b, reg, **options)
            return replace(result, x=self.to_x(result.x))
        basis = LinearOperator(lambda c: Q @ c, lambda y: y.ravel() @ Q, Q.shape[1], shape)
        result = admm(A @ Q, self.b, reg, basis, **options)
        return replace(result, x=self.to_x(Q @ result.x))


def standard_form(A: Any, b: Array, L: Any) -> StandardForm:
    """The standard form of min ½‖Ax − b‖² + R(Lx)."""
    matrices = dense_pair(A, L)
    y_shape = (len(matrices[1]),) if L is None else as_operator(L, "L").out_shape
    A, L = matrices
    b = dense_vector(b, "b", len(A))
    left, values, right = np.linalg.svd(L, full_matrices=len(L) < L.shape[1])
    rank = np.count_nonzero(values > rank_cutoff(L) * values[0])
    pinv, null = (right[:rank].T / values[:rank]) @ left[:, :rank].T, right[rank:].T

    # The fit within N(L). What A barely sees there is rounding, on the scale of A as a whole.
    U, seen, W = np.linalg.svd(A @ null, full_matrices=False)
    kept = seen > rank_cutoff(A) * np.linalg.norm(A)
    fit = null @ (W[kept].T / seen[kept]) @ U[:, kept].T
    weighted, x_null = pinv - fit @ (A @ pinv), fit @ b
    return StandardForm(A @ weighted, b - A @ x_null, weighted, x_null, left[:, :rank], y_shape)
