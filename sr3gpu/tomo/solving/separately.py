"""The slices of a stack in memory, solved one after another."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.solvers.result import Solution
from sr3gpu.tomo.tv.levels import Level


def slice_by_slice(
    solve: Callable[..., Solution], level: Level, bounds: tuple[Any, Any] | None, x0: Array | None
) -> Solution:
    """Each with its own scale and stop, or a bright slice would hide a faint one's error. The
    history is that of the slice that fared worst."""
    xp, shape, results = backend_for(level.sinogram).xp, level.projector.in_shape, []

    def part(given: Any, name: str, index: int) -> Any:
        if not np.iterable(given) and not getattr(given, "ndim", 0):
            return given
        return _checks.spread(_checks.real_array(given, name), name, shape, "x")[index, ...]

    for index in range(shape[0]):
        one = level.slices(index)
        if one.weights is not None and not bool(xp.any(one.weights > 0)):
            raise ValueError(f"row {index} has no weight: drop it, or use across_slices='on'")
        own: Any = bounds
        if isinstance(bounds, tuple | list):
            own = [part(side, "bounds", index) for side in bounds]
        results.append(solve(one, own, part(x0, "x0", index)))
    worst = max(results, key=lambda result: (not result.converged, result.iterations))
    x, y = xp.stack([r.x for r in results]), xp.stack([r.y for r in results], axis=1)
    return replace(worst, x=x, y=y)
