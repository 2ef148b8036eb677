"""The centre of a full turn, wherever on the detector it is, from the rays that are measured twice.

The ray that passes d columns to one side of the centre comes back d columns to the other side, half
a turn later, less twice its fan angle. Around the true centre those two agree in value, and their
slopes along the detector are opposite.
"""

import math

import numpy as np

from sr3gpu.tomo.geometry import PlanarGeometry

_MOST_VIEWS = 360
_WIDEST = 48  # columns between two rays that are compared
_FEWEST_PAIRS = 3  # of columns, which keeps the centre 2.5 columns from the edge
_SMOOTHING = 1 / 400  # of the detector, or one column; slopes are otherwise mostly noise
_SIGNIFICANT = 8, 3.5  # the least correlations of values and slopes, in what chance gives
_PLAIN = 0.8  # a correlation that is enough however few the rays


def center_by_overlap(stack: np.ndarray, geometry: PlanarGeometry) -> float | None:
    """None if no centre makes the two halves agree. `stack` is (view, row, detector)."""
    from scipy.ndimage import gaussian_filter1d

    angles, order = np.unique(np.round(geometry.angles % math.tau, 7), return_index=True)
    detectors, chosen = geometry.detectors, slice(None, None, -(-len(order) // _MOST_VIEWS))
    blur = max(1, _SMOOTHING * detectors)
    smooth = gaussian_filter1d(stack[order], blur, axis=2, mode="nearest")
    # What all views share could be a stripe, whose slopes are opposite about it too.
    smooth = (smooth - smooth.mean(axis=0)).astype(np.float32)
    signals = np.stack([smooth, np.gradient(smooth, axis=2)], axis=1)

    # Sums for each centre, in half columns.
    (products, energies), pairs = np.zeros((2, 2, 2 * detectors)), np.zeros(2 * detectors)
    for gap in range(1, min(_WIDEST, detectors - 1) + 1):
        fan = geometry.fan_angles(np.array([geometry.center + gap / 2]))[0]
        right = signals[chosen, ..., gap:]
        left = _at_angles(signals[..., :-gap], angles, angles[chosen] + math.pi - 2 * fan)
        centers = slice(gap, 2 * detectors - gap, 2)
        products[:, centers] += np.einsum("vkrd,vkrd->kd", left, right)
        squares = (np.einsum("vkrd,vkrd->kd", side, side) for side in (left, right))
        energies[:, centers] += sum(squares) / 2
        pairs[centers] += 1
    correlations = products / np.maximum(energies, 1e-30) * [[1], [-1]]
    chances = (np.maximum(pairs, 1) * len(angles[chosen]) * stack.shape[1] / blur) ** -0.5
    # Less what chance may have added, which is most where the overlap is narrow.
    scores = np.where(pairs >= _FEWEST_PAIRS, correlations.sum(axis=0), -np.inf)
    best = int(np.argmax(scores - 3 * chances))
    if any(correlations[:, best] < np.minimum(np.multiply(_SIGNIFICANT, chances[best]), _PLAIN)):
        return None
    best += int(scores[best - 1 : best + 2].argmax()) - 1
    before, peak, after = scores[best - 1 : best + 2]
    if not np.isfinite(bend := before - 2 * peak + after) or bend >= 0:
        return best / 2
    return float(best + (before - after) / (2 * bend)) / 2


def _at_angles(views: np.ndarray, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    turn = np.r_[angles, angles[0] + math.tau]
    places = np.interp((wanted - turn[0]) % math.tau + turn[0], turn, np.arange(len(turn)))
    before = np.minimum(places.astype(int), len(angles) - 1)
    share = (places - before).astype(np.float32).reshape(-1, *[1] * (views.ndim - 1))
    return (1 - share) * views[before] + share * views[(before + 1) % len(angles)]
