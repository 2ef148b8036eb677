"""The search for the threshold that projects onto an ℓ1 ball."""

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.cpu.shrinkage import TILE, margin_over
from sr3gpu.backends.cpu.threads import compiled_sum, in_parallel
from sr3gpu.backends.records import Threshold

_SAMPLE = 1 << 15  # entries that give a first guess at a long vector's threshold


@compiled_sum
def _excess(start: int, stop: int, v: Array, high: float, low: float) -> tuple[float, int]:
    """The ℓ1 norm that thresholding leaves, and the number of entries that it keeps."""
    total, count, zero = 0.0, 0, v.dtype.type(0)
    for first in range(start, stop, TILE):
        tile = v[first : min(first + TILE, stop)]
        tile_total, tile_count = 0.0, np.int32(0)
        for i in range(tile.size):
            margin = margin_over(abs(tile[i]), high, low)
            tile_total += zero if margin < 0 else margin
            tile_count = np.int32(tile_count + (not margin < 0))
        total, count = total + tile_total, count + int(tile_count)
    return total, count


def ball_threshold(v: Array, radius: float, guess: Threshold | None) -> Threshold:
    """Newton's method on the convex, piecewise linear Σ max(|v| − t, 0) = radius.

    From any start the first step lands at or below the root. Each later one drops entries or
    finishes, so the search ends without a limit on its passes.
    """
    real, rounding = v.dtype.type, 16 * float(np.finfo(v.dtype).eps)
    zero = Threshold(real(0), real(0))
    if guess is None and v.size > 8 * _SAMPLE:
        sample = v[:: v.size // _SAMPLE | 1].copy()
        guess = ball_threshold(sample, radius * sample.size / v.size, None)
    t = guess if guess is not None and np.isfinite(guess.high) else zero
    while True:
        excess, kept = map(sum, zip(*in_parallel(_excess, v.size, v, *t), strict=True))
        if not np.isfinite(excess):
            return Threshold(real(np.nan), real(0))
        if kept == 0:
            t = zero
            continue
        step = (excess - radius) / kept
        if abs(excess - radius) <= rounding * radius:
            return _moved(t, step)
        # Falling just short keeps rounding from carrying a long step past the root.
        t, before = _moved(t, step * (1 - rounding) if step > 0 else step), t
        if t == before:
            return t


def _moved(t: Threshold, step: float) -> Threshold:
    """max(t + step, 0), with the rounding error of the sum kept in the low part."""
    real, shift = type(t.high), float(t.low) + step
    high = real(float(t.high) + shift)
    if high <= 0:
        return Threshold(real(0), real(0))
    return Threshold(high, real(shift - (float(high) - float(t.high))))
