"""The relaxed problem with x eliminated: min ½‖F_κ y − g_κ‖² + R(y)."""

import math
from typing import Any, NamedTuple

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.analysis.dense import dense_pair, dense_vector, rank_cutoff
from sr3gpu.analysis.gsvd import generalized_values, gsvd


class RelaxedSystem(NamedTuple):
    F: np.ndarray  # [√κ(I − κLH⁻¹Lᵀ); κAH⁻¹Lᵀ]
    g: np.ndarray  # [√κ LH⁻¹Aᵀb; b − AH⁻¹Aᵀb]
    H: np.ndarray  # AᵀA + κLᵀL


class ConditionNumbers(NamedTuple):
    F: np.ndarray
    H: np.ndarray


class ValueBounds(NamedTuple):
    lower: float
    upper: float
    slope: float


def relaxed_system(A: Any, b: Array, L: Any, kappa: float) -> RelaxedSystem:
    """F_κ, g_κ and H_κ. If H_κ is singular, its pseudo-inverse stands in for its inverse."""
    A, L = dense_pair(A, L)
    b, root, p = dense_vector(b, "b", len(A)), math.sqrt(_checks.positive(kappa, "kappa")), len(L)
    # K H⁻¹ Kᵀ projects onto the range of K, so the squared condition of H never enters.
    K = np.vstack([root * L, -A])
    Q, values, _ = np.linalg.svd(K, full_matrices=False)
    Q = Q[:, values > rank_cutoff(K) * values[0]]
    F = root * (np.eye(len(K), p) - Q @ Q[:p].T)
    return RelaxedSystem(F, np.r_[np.zeros(p), b] - Q @ (Q[p:].T @ b), K.T @ K)


def relaxed_singular_values(A: Any, L: Any, kappa: float) -> np.ndarray:
    """All p singular values of F_κ, descending."""
    kappa, (A, L) = _checks.positive(kappa, "kappa"), dense_pair(A, L)
    return np.sort(_singular_values(*generalized_values(A, L), len(L), kappa))[::-1]


def relaxed_svd(A: Any, L: Any, kappa: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD (Y, ψ, Zᵀ) of F_κ, from the GSVD.

    F_κ takes a column v of V to ψ·(σv, √κ γu)/√(σ² + κγ²), with u the matching column of U.
    """
    kappa, parts = _checks.positive(kappa, "kappa"), gsvd(A, L)
    V, p = parts.V, len(parts.V)
    sigma, gamma = parts.sigma[:p], parts.gamma[:p]
    seen = np.flatnonzero(sigma > 0)  # any other v has no u, and (v, 0) serves for it
    lengths = np.hypot(sigma, math.sqrt(kappa) * gamma)[seen]
    Y = np.vstack([V, np.zeros((len(parts.U), p))])
    Y[:p, seen] *= sigma[seen] / lengths
    Y[p:, seen] = parts.U[:, parts.Sigma[:, seen].argmax(axis=0)] * (
        math.sqrt(kappa) * gamma[seen] / lengths
    )
    values = _singular_values(sigma, gamma, p, kappa)
    order = np.argsort(-values, kind="stable")
    return Y[:, order], values[order], V.T[order]


def condition_numbers(A: Any, L: Any, kappas: Array) -> ConditionNumbers:
    """The condition numbers of F_κ and H_κ for each κ, leaving out their null spaces."""
    kappas = [_checks.positive(kappa, "kappas") for kappa in np.atleast_1d(kappas)]
    A, L = dense_pair(A, L)
    pairs, of_F, of_H = generalized_values(A, L), [], []
    for kappa in kappas:
        values = _singular_values(*pairs, len(L), kappa)
        of_F.append(values.max() / values[values > 0].min() if values.any() else 1.0)
        values = np.linalg.svd(np.vstack([A, math.sqrt(kappa) * L]), compute_uv=False)
        of_H.append((values[0] / values[len(pairs[0]) - 1]) ** 2)
    return ConditionNumbers(np.array(of_F), np.array(of_H))


def value_bounds(A: Any, b: Array, y: Array, tau: float, p: float = 1) -> ValueBounds:
    """Bounds on φ(τ) = min ‖Ay − b‖ subject to ‖y‖ₚ ≤ τ, from any feasible y.

    At the minimiser the two meet, and `slope` is φ′(τ). Pass F_κ and g_κ for the relaxed φ.
    """
    A, _ = dense_pair(A, None)
    b, y = dense_vector(b, "b", len(A)), dense_vector(y, "y", A.shape[1])
    if not p >= 1:
        raise ValueError(f"p must be at least 1, but is {p}")
    if np.linalg.norm(y, p) > _checks.nonnegative(tau, "tau") * (1 + 1e-6):
        raise ValueError(f"y must be feasible, but its norm {np.linalg.norm(y, p):g} exceeds tau")
    r = b - A @ y
    if not (upper := float(np.linalg.norm(r))):
        return ValueBounds(0.0, 0.0, 0.0)
    dual_norm = float(np.linalg.norm(A.T @ r, math.inf if p == 1 else 1 / (1 - 1 / p)))
    return ValueBounds(max(0.0, float(b @ r - tau * dual_norm) / upper), upper, -dual_norm / upper)


def _singular_values(sigma: np.ndarray, gamma: np.ndarray, p: int, kappa: float) -> np.ndarray:
    """σ/√(σ²/κ + γ²) for each pair that has a row of L, and √κ for each row left over."""
    paired = sigma[:p] / np.hypot(sigma[:p] / math.sqrt(kappa), gamma[:p])
    return np.r_[paired, np.full(p - len(paired), math.sqrt(kappa))]
