"""The centre of half a turn, from its two ends alone: each is the other's mirror image.

This asks nothing of the object's size, so it serves for one that is far wider than the detector.
"""

import math

import numpy as np

from sr3gpu.tomo.alignment.registration import mismatches, moved, small_displacements

_WIDEST_GAP = math.radians(10)  # between one end and the other's mirror image
_LEAST_OVERLAP = 1 / 4  # of the detector
_VIEWS = 2, 4, 8  # at each end: more have less noise, and less of the detail that moves fast
_BLURS = 1, 2, 4, 8  # in columns
_AGREEMENT = 0.2  # the most mismatch, as a share of what the two views vary by
_EVIDENCE = 20  # the log-likelihood of such a match, which smooth noise does not reach
_QUORUM, _CLOSE = 3, 1.5  # of those ways of looking, that must agree to within so many columns
_MOST_ERROR = 0.6  # in columns: the standard error up to which a centre is of use


def center_by_seam(angles: np.ndarray, stack: np.ndarray) -> float | None:
    """For parallel views, (view, row, detector), whose angles ascend from about 0."""
    from scipy.ndimage import gaussian_filter1d

    if angles[-1] - angles[0] < math.pi - _WIDEST_GAP:
        return None
    seam = (angles[0] + angles[-1] - math.pi) / 2
    found = []
    for count in _VIEWS:
        ends = [_view_at(angles, stack, seam + turn, count) for turn in (0, math.pi)]
        for blur in _BLURS:
            first, last = gaussian_filter1d(ends, blur, mode="nearest")
            found.append(_matched(first, last, blur))
    errors, centers = np.array(found).T
    agreeing = np.abs(centers - centers[errors.argmin()]) < _CLOSE
    if errors.min() > _MOST_ERROR or np.count_nonzero(agreeing & np.isfinite(errors)) < _QUORUM:
        return None
    return float(centers[errors.argmin()])


def _view_at(angles: np.ndarray, stack: np.ndarray, angle: float, count: int) -> np.ndarray:
    """By a straight line through the nearest views."""
    nearest = np.argsort(np.abs(angles - angle))[:count]
    terms = np.vander(angles[nearest] - angle, 2)
    return np.tensordot(np.linalg.pinv(terms)[1], stack[nearest], 1)


def _matched(first: np.ndarray, last: np.ndarray, blur: int) -> tuple[float, float]:
    """The standard error and the centre, for two views of (row, detector)."""
    mirror, columns = last[:, ::-1], np.arange(first.shape[1])
    lags, squares = mismatches(first, mirror, int((1 - _LEAST_OVERLAP) * len(columns)))
    # Where little overlaps, there may be little to disagree about.
    alone = (mismatches(first * k, mirror * (1 - k), lags[-1])[1] for k in (0, 1))
    variations = sum(each.sum(axis=0) for each in alone)
    ratios = squares.sum(axis=0) / np.maximum(variations, 1e-30)
    log_ratios = np.log(np.maximum(ratios, 1e-12))
    evidence = -log_ratios * len(first) * (len(columns) - np.abs(lags)) / (3 * blur)
    best = int(evidence.argmax())
    if ratios[best] > _AGREEMENT or evidence[best] < _EVIDENCE or best in (0, len(lags) - 1):
        return math.inf, 0.0
    lag = np.full(len(first), float(lags[best]))
    inside = np.abs(columns - lag[:, None] - columns[-1] / 2) <= columns[-1] / 2 - 2 * blur
    inside &= np.abs(columns - columns[-1] / 2) <= columns[-1] / 2 - 2 * blur
    if inside[0].sum() < 8 * blur:
        return math.inf, 0.0
    # Each view's slopes share no noise with the other's.
    views = first, moved(mirror, lag)
    slopes = [np.gradient(view, axis=1)[inside].reshape(len(first), -1) for view in views]
    products = np.multiply(*(each - each.mean(axis=1, keepdims=True) for each in slopes))
    curvatures = np.maximum(np.sum(products, axis=1), 0)
    if not curvatures.any():
        return math.inf, 0.0
    for _ in range(4):
        steps = small_displacements(first, moved(mirror, lag), inside)
        lag += np.clip(np.average(steps, weights=curvatures), -blur, blur)
    left = (first - moved(mirror, lag))[inside].reshape(len(first), -1)
    error = math.sqrt(4 * blur * left.var(axis=1).mean() / curvatures.sum()) / 2
    return error, float(columns[-1] + lag[0]) / 2
