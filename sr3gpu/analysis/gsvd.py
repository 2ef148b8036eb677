"""The generalised singular value decomposition, through the CS decomposition."""

from typing import Any, NamedTuple

import numpy as np

from sr3gpu.analysis.dense import check_size, dense_pair, rank_cutoff


class Gsvd(NamedTuple):
    """A = UΣX and L = VΓX, with k the rank of [A; L].

    U and V are orthogonal, X is k × n of full rank, and ΣᵀΣ + ΓᵀΓ = I. Γ is diagonal and
    descending. The entries of Σ ascend along a diagonal, which starts in column k − m if k > m.
    """

    U: np.ndarray
    V: np.ndarray
    Sigma: np.ndarray
    Gamma: np.ndarray
    X: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        return self.Sigma.sum(axis=0)

    @property
    def gamma(self) -> np.ndarray:
        return self.Gamma.sum(axis=0)


def gsvd(A: Any, L: Any) -> Gsvd:
    """The GSVD of A and L, of any shapes and ranks."""
    import scipy.linalg

    A, L = dense_pair(A, L)
    m, p = len(A), len(L)
    check_size((m + p) ** 2)
    Q, R, A_scale, L_scale = _stacked_basis(A, L, full=True)
    k = len(R)
    if 0 < k < m + p:
        left, CS, right = scipy.linalg.cossin(np.vstack([Q[m:], Q[:m]]), p=p, q=k)
        V, U, Gamma, Sigma = left[:p, :p], left[p:, p:], CS[:p, :k], CS[p:, :k]
        X = right[:k, :k] @ R
    else:  # nothing to decompose: A and L are both 0, or have independent rows
        U, V, X = np.eye(m), np.eye(p), np.vstack([L / L_scale, A / A_scale])[:k]
        Gamma, Sigma = np.eye(p, k), np.eye(m, k, p)

    # Undo the scaling, and bring the rows of Σ that are in use to the top.
    lengths = np.hypot(A_scale * Sigma.sum(axis=0), L_scale * Gamma.sum(axis=0))
    order = np.roll(np.arange(m), min(m, k))
    Sigma, Gamma = Sigma[order] * (A_scale / lengths), Gamma * (L_scale / lengths)
    return Gsvd(U[:, order], V, Sigma, Gamma, lengths[:, None] * X)


def generalized_values(A: np.ndarray, L: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs in the ratio σ : γ of the GSVD's, for far less work than its vectors take."""
    Q, R, A_scale, L_scale = _stacked_basis(A, L, full=False)
    sigma, gamma = np.zeros((2, len(R)))
    for values, block in [(sigma[::-1], Q[: len(A)]), (gamma, Q[len(A) :])]:
        found = np.linalg.svd(block[:, : len(R)], compute_uv=False)
        values[: len(found)] = np.where(found > rank_cutoff(Q), found, 0)
    return A_scale * sigma, L_scale * gamma


def _stacked_basis(
    A: np.ndarray, L: np.ndarray, full: bool
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """[A/a; L/l] = Q[:, :k] R. The scales a and l keep either from drowning the other's rank."""
    A_scale, L_scale = (float(np.linalg.norm(M)) or 1.0 for M in (A, L))
    stacked = np.vstack([A / A_scale, L / L_scale])
    Q, values, rows = np.linalg.svd(stacked, full_matrices=full)
    k = np.count_nonzero(values > rank_cutoff(stacked) * values[0])
    return Q, values[:k, None] * rows[:k], A_scale, L_scale
