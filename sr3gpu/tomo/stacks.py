"""What `reconstruct` does for a stack of rows in memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import backend_for, to_host
from sr3gpu.solvers.result import Result
from sr3gpu.tomo import priors, telling
from sr3gpu.tomo.coarse import Level, uniform_bounds
from sr3gpu.tomo.lam import LamCurve, choose_lam_for_rows
from sr3gpu.tomo.total_variation import COLD, Prior, Start


def choose(
    level: Level, rule: str, options: priors.Options, bounds: tuple[Any, Any] | None
) -> tuple[Prior, LamCurve]:
    """As a volume's survey does, on a few rows."""
    bounds = uniform_bounds(bounds)
    all_rows, rows = range(level.sinogram.shape[1]), _typical_rows(level)
    curve, start = choose_lam_for_rows([level.rows(row) for row in rows], rule, bounds)

    def sample() -> tuple[Level, Start]:
        if options.across_slices == "off":
            return level.rows(rows[0]), start
        chosen = telling.trial_rows(rows[0], all_rows)
        return level.rows(slice(chosen.start, chosen.stop)), COLD

    return priors.choose_prior(curve, options, bounds, sample)[0], curve


def _typical_rows(level: Level) -> list[int]:
    views, rows = telling.probes(level.sinogram.shape[0], range(level.sinogram.shape[1]))
    scores = telling.structure(to_host(level.sinogram[views, :: rows.step, :]))
    return telling.typical_rows(dict(zip(rows, scores, strict=True)))


def row_by_row(
    solve: Callable[..., Result], level: Level, bounds: tuple[Any, Any] | None, x0: Array | None
) -> Result:
    """Each with its own scale and stop, or a bright row would hide a faint one's error. The
    history is that of the row that fared worst."""
    xp, shape, results = backend_for(level.sinogram).xp, level.projector.in_shape, []

    def part(given: Any, name: str, row: int) -> Any:
        if not np.iterable(given) and not getattr(given, "ndim", 0):
            return given
        return _checks.spread(_checks.real_array(given, name), name, shape, "x")[row, ...]

    for row in range(shape[0]):
        if level.weights is not None and not bool(xp.any(level.weights[:, row, :] > 0)):
            raise ValueError(f"row {row} has no weight: drop it, or use across_slices='on'")
        own = (
            [part(side, "bounds", row) for side in bounds]
            if isinstance(bounds, tuple | list)
            else bounds
        )
        results.append(solve(level.rows(row), own, part(x0, "x0", row)))
    worst = max(results, key=lambda result: (not result.converged, result.iterations))
    x, y = xp.stack([r.x for r in results]), xp.stack([r.y for r in results], axis=1)
    return replace(worst, x=x, y=y, _multiplier=None, _force=None)
