"""All of one of the `denoising_steps` but the cosine filter, in one pass over memory.

Arrays arrive as in `differences`. The gap on a line acts on that line and on the next along each
axis, so no gap is stored for longer than it takes to get there.
"""

import math
from typing import NamedTuple

import numpy as np

from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends.cpu import vectors
from sr3gpu.backends.cpu.clamping import to_factors
from sr3gpu.backends.cpu.differences import add_adjoint_along, add_multiple, difference, line_layout
from sr3gpu.backends.cpu.padding import aligned_array
from sr3gpu.backends.cpu.threads import compiled, in_parallel, subroutine
from sr3gpu.backends.records import Denoising, Steps


class _Constants(NamedTuple):
    c: float
    rho: float
    mu: float
    alpha: float
    radius: float
    share: float


def denoising_steps(solve: Map, shape: Shape, dtype: np.dtype, terms: Denoising) -> Steps:
    """For groups of all the differences at a point."""
    layout, scales = line_layout(shape, terms.along, dtype)
    lines, g = (math.prod(shape[:-1]), shape[-1]), aligned_array(shape, dtype)
    numbers = terms.c, terms.rho, terms.mu, terms.alpha, terms.clamp.radius, terms.share
    constants, one = _Constants(*map(dtype.type, numbers)), dtype.type(1)
    rings = int(layout[:, 0].sum())
    weights = None if terms.clamp.weights is None else terms.clamp.weights.ravel()

    def run(
        At_p: Array, anchor: Array, x: Array, states: list[Array], steps: int
    ) -> tuple[Array, list[Array]]:
        linear, flat = At_p.ravel(), x.ravel()
        in_parallel(vectors.axpby, x.size, one, linear, constants.c, anchor.ravel(), linear)
        bounds = terms.bounds and tuple(a.reshape(lines) for a in (states[1], *terms.bounds))
        arrays = [a.reshape(lines) for a in (linear, x, g)]
        fixed = (
            constants,
            rings,
            layout,
            scales,
            weights,
            bounds,
            states[0].reshape(-1, *lines),
            *arrays,
        )
        for _ in range(steps):
            for stop, owed in in_parallel(_minus_gradient, lines[0], *fixed, cost=8 * lines[1]):
                _settle(stop, layout, owed, arrays[-1])
            change = solve(g, g)
            in_parallel(vectors.axpby, x.size, one, flat, one, change.ravel(), flat)
        return x, states

    return run


@compiled
def _minus_gradient(
    start: int,
    stop: int,
    k: _Constants,
    rings: int,
    layout: Array,
    scales: Array,
    weights: Array | None,
    bounds: tuple[Array, Array, Array] | None,
    state: Array,
    linear: Array,
    x: Array,
    out: Array,
) -> tuple[int, Array]:
    """Returns `stop`, and what is owed to the lines from there on. That has a ring of `stride`
    lines for each axis in turn."""
    members, width = len(layout), x.shape[1]
    owed = np.zeros((rings, width), x.dtype)
    gaps, factors = np.empty((members, width), x.dtype), np.empty(width, x.dtype)
    for line in range(start, stop):
        factors[:] = 0
        for member in range(members):
            difference(x, line, layout[member], scales[member], gaps[member])
            _add_squared_target(k, gaps[member], state[member, line], factors)
        to_factors(factors, k.radius, weights, line * width)

        total, ring = out[line], 0
        _start_total(k, linear[line], x[line], total)
        if bounds is not None:
            _add_bounds(k, x[line], bounds[0][line], bounds[1][line], bounds[2][line], total)
        for member in range(members):
            gap, stride, weight = gaps[member], layout[member, 0], k.rho * scales[member]
            _reflect(k, factors, gap, state[member, line])
            if stride == 0:
                add_adjoint_along(-weight, gap, total)
                continue
            is_last = line // stride % layout[member, 1] == layout[member, 1] - 1
            _pass_on(weight * (not is_last), gap, owed[ring + line % stride], total)
            ring += stride
    return stop, owed


@compiled
def _settle(first: int, layout: Array, owed: Array, out: Array) -> None:
    ring = 0
    for stride in layout[:, 0]:
        for line in range(first, min(first + stride, len(out))):
            add_multiple(out.dtype.type(-1), owed[ring + line % stride], out[line])
        ring += stride


@subroutine
def _add_squared_target(k: _Constants, Lx: Array, state: Array, squares: Array) -> None:
    for i in range(squares.size):
        shared = k.share * (state[i] + k.alpha * Lx[i])
        squares[i] += shared * shared


@subroutine
def _start_total(k: _Constants, linear: Array, x: Array, total: Array) -> None:
    for i in range(total.size):
        total[i] = linear[i] - k.c * x[i]


@subroutine
def _add_bounds(
    k: _Constants, x: Array, state: Array, low: Array, high: Array, total: Array
) -> None:
    for i in range(total.size):
        target = state[i] + k.alpha * x[i]
        y = min(max(target, low[i]), high[i])
        total[i] -= k.mu * (x[i] + target - (y + y))
        state[i] = target - k.alpha * y


@subroutine
def _reflect(k: _Constants, factors: Array, Lx: Array, state: Array) -> None:
    """As in `clamping`, which leaves the gap in `Lx`."""
    for i in range(Lx.size):
        target = state[i] + k.alpha * Lx[i]
        u = factors[i] * k.share * target
        Lx[i], state[i] = Lx[i] + (u - (target - u)), target - k.alpha * (target - u)


@subroutine
def _pass_on(weight: float, gap: Array, owed: Array, total: Array) -> None:
    for i in range(total.size):
        term = weight * gap[i]
        total[i], owed[i] = total[i] + (term - owed[i]), term
