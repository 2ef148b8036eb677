"""Sums over the total variation's groups, with no gradient stored. Arrays arrive as in
`differences`."""

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu.clamping import to_factors
from sr3gpu.backends.cpu.differences import difference
from sr3gpu.backends.cpu.threads import compiled_sum


@compiled_sum
def slope(
    start: int,
    stop: int,
    layout: Array,
    scales: Array,
    x: Array,
    p: Array,
    t: float,
    radius: float,
    weights: Array | None,
) -> float:
    width, total = x.shape[1], 0.0
    room = np.empty((4, width), x.dtype)
    of_x, of_p, factors, products = room[0], room[1], room[2], room[3]
    for line in range(start, stop):
        room[2:] = 0
        for member in range(len(layout)):
            difference(x, line, layout[member], scales[member], of_x)
            difference(p, line, layout[member], scales[member], of_p)
            for i in range(width):
                moved = of_x[i] + t * of_p[i]
                factors[i] += moved * moved
                products[i] += moved * of_p[i]
        to_factors(factors, radius, weights, line * width)
        for i in range(width):
            total += factors[i] * products[i]
    return total


@compiled_sum
def huber(
    start: int,
    stop: int,
    layout: Array,
    scales: Array,
    x: Array,
    p: Array,
    t: float,
    knee: float,
    radius: float,
    weights: Array | None,
) -> float:
    width, total, curvature = x.shape[1], 0.0, x.dtype.type(0.5 / knee if knee else 0)
    room = np.empty((3, width), x.dtype)
    of_x, of_p, squares = room[0], room[1], room[2]
    for line in range(start, stop):
        squares[:] = 0
        for member in range(len(layout)):
            difference(x, line, layout[member], scales[member], of_x)
            difference(p, line, layout[member], scales[member], of_p)
            for i in range(width):
                moved = of_x[i] + t * of_p[i]
                squares[i] += moved * moved
        for i in range(width):
            norm, own = np.sqrt(squares[i]), radius
            if weights is not None:
                own *= weights[np.uintp(line * width + i)]
            below = min(norm, knee * own)
            total += own * (norm - below) + below * (below * curvature)
    return total
