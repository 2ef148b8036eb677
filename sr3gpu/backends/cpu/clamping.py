"""The solvers' steps for λ‖·‖₁ and λ‖·‖₂,₁, each fused into one pass over memory.

Arrays arrive as (members, groups), and a tile of groups stays in cache while its members are read.
"""

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu.shrinkage import TILE
from sr3gpu.backends.cpu.threads import compiled, compiled_sum, subroutine


@subroutine
def to_factors(squares: Array, radius: float, weights: Array | None, first: int) -> None:
    """Replace each squared norm by the factor that brings its group within its radius."""
    one = squares.dtype.type(1)
    for i in range(squares.size):
        norm, limit = np.sqrt(squares[i]), radius
        if weights is not None:
            limit *= weights[np.uintp(first + i)]  # a signed index would make this a gather
        squares[i] = one if norm <= limit else limit / norm


@compiled
def clamp(
    start: int, stop: int, radius: float, weights: Array | None, v: Array, out: Array
) -> None:
    tile, zero = np.empty(TILE, v.dtype), v.dtype.type(0)
    for first in range(start, stop, TILE):
        factors = tile[: min(TILE, stop - first)]
        for member in range(len(v)):
            entries = v[member, first:]
            for i in range(factors.size):
                factors[i] = (factors[i] if member else zero) + entries[i] * entries[i]
        to_factors(factors, radius, weights, first)
        for member in range(len(v)):
            entries, clamped = v[member, first:], out[member, first:]
            for i in range(factors.size):
                clamped[i] = factors[i] * entries[i]


@compiled_sum
def clamped_dot(
    start: int, stop: int, radius: float, weights: Array | None, v: Array, t: float, d: Array
) -> float:
    tile, products, zero = np.empty(TILE, v.dtype), np.empty(TILE, v.dtype), v.dtype.type(0)
    total = 0.0
    for first in range(start, stop, TILE):
        factors = tile[: min(TILE, stop - first)]
        for member in range(len(v)):
            entries, direction = v[member, first:], d[member, first:]
            for i in range(factors.size):
                moved = entries[i] + t * direction[i]
                factors[i] = (factors[i] if member else zero) + moved * moved
                products[i] = (products[i] if member else zero) + moved * direction[i]
        to_factors(factors, radius, weights, first)
        for i in range(factors.size):
            total += factors[i] * products[i]
    return total


@compiled
def split_update(
    start: int,
    stop: int,
    radius: float,
    weights: Array | None,
    v: Array,
    y: Array,
    u: Array,
    alpha: float,
) -> None:
    tile, zero = np.empty(TILE, v.dtype), v.dtype.type(0)
    for first in range(start, stop, TILE):
        factors = tile[: min(TILE, stop - first)]
        for member in range(len(v)):
            vs, ys, us = v[member, first:], y[member, first:], u[member, first:]
            for i in range(factors.size):
                target = ys[i] + (us[i] + alpha * (vs[i] - us[i]))
                factors[i] = (factors[i] if member else zero) + target * target
        to_factors(factors, radius, weights, first)
        for member in range(len(v)):
            vs, ys, us = v[member, first:], y[member, first:], u[member, first:]
            for i in range(factors.size):
                mismatch, old_y = vs[i] - us[i], ys[i]
                target = old_y + (us[i] + alpha * mismatch)
                new_u = factors[i] * target
                new_y = target - new_u
                vs[i], ys[i], us[i] = mismatch + (old_y - new_y) + new_u, new_y, new_u


@compiled
def reflect(
    start: int,
    stop: int,
    radius: float,
    weights: Array | None,
    Lx: Array,
    state: Array,
    alpha: float,
    share: float,
) -> None:
    tile, zero = np.empty(TILE, Lx.dtype), Lx.dtype.type(0)
    for first in range(start, stop, TILE):
        factors = tile[: min(TILE, stop - first)]
        for member in range(len(Lx)):
            vs, states = Lx[member, first:], state[member, first:]
            for i in range(factors.size):
                shared = share * (states[i] + alpha * vs[i])
                factors[i] = (factors[i] if member else zero) + shared * shared
        to_factors(factors, radius, weights, first)
        for member in range(len(Lx)):
            vs, states = Lx[member, first:], state[member, first:]
            for i in range(factors.size):
                target = states[i] + alpha * vs[i]
                u = factors[i] * share * target
                vs[i], states[i] = vs[i] + (u - (target - u)), target - alpha * (target - u)
