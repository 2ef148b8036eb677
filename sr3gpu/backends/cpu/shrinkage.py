"""The proximal maps that act on each entry, or each group, by itself."""

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu.threads import compiled, subroutine

TILE = 1024  # groups whose norms stay in the first-level cache


@subroutine
def margin_over(size: float, high: float, low: float) -> float:
    # On its own, so that a caller's licence to reorder sums does not add high to low.
    return (size - high) - low


@compiled
def soft_threshold(start: int, stop: int, v: Array, high: float, low: float, out: Array) -> None:
    tile, zero = np.empty(TILE, v.dtype), v.dtype.type(0)
    for first in range(start, stop, TILE):
        entries, shrunk = v[first : min(first + TILE, stop)], out[first:]
        for i in range(entries.size):  # by way of the tile, or it would not vectorise in place
            margin = margin_over(abs(entries[i]), high, low)
            tile[i] = zero if margin <= 0 else np.copysign(margin, entries[i])
        for i in range(entries.size):
            shrunk[i] = tile[i]


@compiled
def group_norms(start: int, stop: int, v: Array, out: Array) -> None:
    for first in range(start, stop, TILE):
        _tile_norms(v, first, out[first : min(first + TILE, stop)])


@subroutine
def _tile_norms(v: Array, first: int, norms: Array) -> None:
    norms[:] = 0
    for member in range(v.shape[0]):
        entries = v[member, first:]
        for i in range(norms.size):
            norms[i] += entries[i] * entries[i]
    for i in range(norms.size):
        norms[i] = np.sqrt(norms[i])


@compiled
def group_shrink(start: int, stop: int, v: Array, high: float, low: float, out: Array) -> None:
    tile, zero = np.empty(TILE, v.dtype), v.dtype.type(0)
    for first in range(start, stop, TILE):
        factors = tile[: min(TILE, stop - first)]
        _tile_norms(v, first, factors)
        for i in range(factors.size):
            margin = margin_over(factors[i], high, low)
            factors[i] = zero if (margin <= 0) | (factors[i] == 0) else margin / factors[i]
        _scale_tile(v, first, factors, out)


@compiled
def resize_groups(start: int, stop: int, v: Array, old: Array, new: Array, out: Array) -> None:
    tile, zero = np.empty(TILE, v.dtype), v.dtype.type(0)
    for first in range(start, stop, TILE):
        factors, before, after = tile[: min(TILE, stop - first)], old[first:], new[first:]
        for i in range(factors.size):
            factors[i] = zero if before[i] == 0 else after[i] / before[i]
        _scale_tile(v, first, factors, out)


@subroutine
def _scale_tile(v: Array, first: int, factors: Array, out: Array) -> None:
    for member in range(v.shape[0]):
        entries, scaled = v[member, first:], out[member, first:]
        for i in range(factors.size):
            scaled[i] = factors[i] * entries[i]


@compiled
def poisson_prox(
    start: int, stop: int, v: Array, step: float, strengths: Array, counts: Array, out: Array
) -> None:
    for i in range(start, stop):
        weight, b = step * strengths[i], counts[i]
        total, spread = b + v[i] + weight, np.sqrt((b - v[i] - weight) ** 2 + 4 * weight * b)
        out[i] = 2 * v[i] * b / (total + spread) if total > 0 else (total - spread) / 2


@compiled
def weighted_threshold(
    start: int, stop: int, v: Array, step: float, weights: Array, out: Array
) -> None:
    v, weights, out, zero = v[start:stop], weights[start:stop], out[start:stop], v.dtype.type(0)
    for i in range(v.size):
        margin = abs(v[i]) - step * weights[i]
        out[i] = zero if margin <= 0 else np.copysign(margin, v[i])


@compiled
def hard_threshold(start: int, stop: int, v: Array, threshold: float, out: Array) -> None:
    v, out, zero = v[start:stop], out[start:stop], v.dtype.type(0)
    for i in range(v.size):
        out[i] = zero if abs(v[i]) <= threshold else v[i]


@compiled
def power_shrink(
    start: int,
    stop: int,
    v: Array,
    p: float,
    log_scale: float,
    cutoff: float,
    steps: int,
    out: Array,
) -> None:
    q = p - 1
    for i in range(start, stop):
        log_k = log_scale + (p - 2) * np.log(np.float64(abs(v[i])))
        if v[i] == 0 or log_k > cutoff:
            out[i] = 0
            continue
        u = min(-log_k / q, 0.0) if q > 0 else 0.0
        for _ in range(steps):
            first, second = np.exp(u), np.exp(log_k + q * u)
            step = np.log(first + second) * (first + second) / (first + q * second)
            u -= step
            if step < 1e-9:  # convergence is quadratic, so the next would be lost in rounding
                break
        out[i] = np.exp(u) * v[i]
