"""The test problems of Luiken and van Leeuwen's paper.

In each, `noise` is the norm of seeded Gaussian noise, relative to that of the clean data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._phantom import shepp_logan
from sr3gpu.operators import Gradient

__all__ = [
    "Example",
    "compressed_sensing",
    "diagonal",
    "gravity",
    "shepp_logan",
    "spiky_deconvolution",
    "tomography",
    "tv_deconvolution",
]


@dataclass(frozen=True, eq=False)
class Example:
    """The problem min ‖Ax − b‖ subject to ‖Lx‖₁ ≤ τ, with its answer.

    Attributes:
        L: None for the identity.
        x_true: A flat vector.
        tau: ‖L x_true‖₁.
        noise_norm: ‖b − A x_true‖.
    """

    A: Any
    b: np.ndarray
    L: Any
    x_true: np.ndarray
    tau: float
    noise_norm: float


def spiky_deconvolution(n: int = 101, *, noise: float = 0.0, seed: int = 0) -> Example:
    """Four spikes, blurred by the wavelet (1 − s²)·exp(−s²) with s = t/0.05."""
    s = _lags(n) / 0.05
    x = np.zeros(n)
    x[(n * np.array([0.2, 0.45, 0.55, 0.8])).astype(int)] = [1.0, -0.8, 0.6, 1.2]
    return _example((1 - s**2) * np.exp(-(s**2)), None, x, noise, seed)


def compressed_sensing(
    n: int = 101, m: int = 20, spikes: int = 3, *, noise: float = 0.0, seed: int = 0
) -> Example:
    """A sparse signal, seen through m Gaussian samples."""
    n, m = _checks.integer(n, "n", 1), _checks.integer(m, "m", 1)
    if _checks.integer(spikes, "spikes", 1) > n:
        raise ValueError(f"spikes must be at most n = {n}, but is {spikes}")
    rng, x = np.random.default_rng([seed, 1]), np.zeros(n)
    x[rng.choice(n, spikes, replace=False)] = rng.choice([-1, 1], spikes) * rng.uniform(
        1, 2, spikes
    )
    return _example(rng.standard_normal((m, n)), None, x, noise, seed)


def tv_deconvolution(n: int = 101, *, noise: float = 0.0, seed: int = 0) -> Example:
    """A blocky signal, blurred by exp(−s²) with s = t/0.05."""
    A = np.exp(-((_lags(n) / 0.05) ** 2))
    x = np.array([0.0, 1.0, 0.4, 0.0])[np.digitize(np.arange(n) / n, [0.2, 0.45, 0.75])]
    return _example(A, np.diff(np.eye(n), axis=0), x, noise, seed)


def diagonal(n: int = 10, *, noise: float = 0.0, seed: int = 0) -> Example:
    """A = diag(exp(−i/2)) and x = 1."""
    n = _checks.integer(n, "n", 1)
    return _example(np.diag(np.exp(-np.arange(n) / 2)), None, np.ones(n), noise, seed)


def gravity(n: int = 512, *, noise: float = 0.0, seed: int = 0) -> Example:
    """The field of a two-level mass at depth 0.25, as in Hansen's Regularization Tools."""
    depth = 0.25
    A = depth * (depth**2 + _lags(n) ** 2) ** -1.5 / n
    x = np.where(np.arange(n) < round(n / 3), 2.0, 1.0)
    return _example(A, np.diff(np.eye(n), axis=0), x, noise, seed)


def tomography(n: int = 128, views: int = 18, *, noise: float = 0.0, seed: int = 0) -> Example:
    """The n × n phantom, seen by round(√2·n) parallel rays in each view of a half turn.

    A is a sparse matrix of exact intersection lengths, and L a `Gradient`.
    """
    import scipy.sparse

    n, views = _checks.integer(n, "n", 2), _checks.integer(views, "views", 1)
    rays = round(2**0.5 * n)
    offsets = np.arange(rays) - (rays - 1) / 2
    blocks = [
        scipy.sparse.csr_array(
            _intersections(n, np.pi * view / views, offsets), shape=(rays, n * n)
        )
        for view in range(views)
    ]
    A = scipy.sparse.vstack(blocks, format="csr")
    return _example(A, Gradient((n, n)), shepp_logan(n).ravel(), noise, seed)


def _intersections(n: int, angle: float, offsets: np.ndarray) -> tuple[np.ndarray, Any]:
    """(lengths, (rays, pixels)) for the rays (x, y) = offset·(cos, sin) + s·(−sin, cos).

    A ray along an edge belongs to the pixels on one side of it.
    """
    cos, sin = (0.0 if abs(value) < 1e-12 else value for value in (np.cos(angle), np.sin(angle)))
    x, y, edges = offsets[:, None] * cos, offsets[:, None] * sin, np.arange(n + 1) - n / 2
    cuts = [(edges - start) / step for start, step in [(x, -sin), (y, cos)] if step]
    s = np.sort(np.hstack(cuts), axis=1)
    lengths, middles = np.diff(s, axis=1), (s[:, 1:] + s[:, :-1]) / 2
    column = np.floor(x - middles * sin + n / 2).astype(int)
    row = n - 1 - np.floor(y + middles * cos + n / 2).astype(int)
    hit = (lengths > 1e-10) & (column >= 0) & (column < n) & (row >= 0) & (row < n)
    return lengths[hit], (np.nonzero(hit)[0], (row * n + column)[hit])


def _lags(n: int) -> np.ndarray:
    t = np.arange(_checks.integer(n, "n", 2)) / n
    return t[:, None] - t


def _example(A: Any, L: Any, x: np.ndarray, noise: float, seed: int) -> Example:
    clean = A @ x
    noise_norm = _checks.nonnegative(noise, "noise") * float(np.linalg.norm(clean))
    draw = np.random.default_rng(seed).standard_normal(clean.shape)
    tau = float(np.abs(x if L is None else L @ x).sum())
    return Example(A, clean + noise_norm / np.linalg.norm(draw) * draw, L, x, tau, noise_norm)
