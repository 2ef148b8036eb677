"""Gains that have drifted since the flats: a little in every column, or much under a speck."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sr3gpu.tomo.corrections.stripes import Profiles
from sr3gpu.tomo.statistics import (
    contrast,
    group_means,
    mad_sigma,
    median,
    neighbours,
    noise_by_level,
    running_median,
)

_FEWEST_VIEWS, _GROUPS = 24, 16  # for an offset to be seen to persist, and the runs of views
_VISIBLE_GAINS = 0.002  # of the contrast: the scatter of the gains at which their rings show
_BY_FLATS = 0.5  # of one view's noise, which the mean of four or more flats stays below
_ABOVE_NOISE = 2.5  # times what noise leaves in the mean of the views
_WINDOW, _THRESHOLD = 12, 2.8  # columns, and times the scatter
_SHARP = 3.5  # deviations of a third difference, that only an edge about the axis reaches

SHORT_GROUPS = 36  # runs of views, within each of which an edge moves little
_TREND = 11  # columns of a running median of the slope, which a wide stripe's side is shorter than
_WIDEST, _USUAL_WIDTH = 1 / 6, 10  # of a stripe: as a share of the detector, and in columns
_NARROW = 4  # columns, up to which `stripe_offsets` does better
_NEAR_THE_AXIS = 6  # columns, within which a detail of the object hardly moves
_VISIBLE_STRIPE = 0.008  # of the contrast
_STEADY, _ABOVE_GAINS = 1.4, 7  # times a step's variation between groups, and the gains' scatter
_ALIKE = 1.8  # the most by which a wide stripe's two sides differ
_MIRRORED = 0.55  # of a step, that its mirror image must have for the two to be a tube's
_FOOT = 0.12  # of a step's steepest part, at which it ends


def _scatter(profile: np.ndarray) -> float:
    return mad_sigma(np.diff(profile, 3)) / np.sqrt(1 + 9 + 9 + 1)


def has_gain_errors(sinogram: np.ndarray, valid: np.ndarray) -> bool:
    """Whether the columns have offsets at random that would show. The object differs from view to
    view, so what alternate runs of views share from column to column is the detector's."""
    if len(sinogram) < _FEWEST_VIEWS or sinogram.shape[1] < 2 * _WINDOW:
        return False
    groups = group_means(sinogram, _GROUPS)
    first, second = groups[::2].mean(axis=0), groups[1::2].mean(axis=0)
    shared, apart = _scatter(first + second) / 2, _scatter(first - second) / 2
    in_air = float(noise_by_level(sinogram, valid)(np.percentile(groups, 1)))
    visible = _VISIBLE_GAINS * contrast(sinogram)
    return shared > max(visible, _ABOVE_NOISE * apart, _BY_FLATS * in_air)


@functools.cache
def _polynomials(length: int) -> np.ndarray:
    powers = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, length), length - 1)
    return np.linalg.qr(powers)[0]


def gain_offsets(profile: np.ndarray) -> np.ndarray:
    """The white noise in the mean of the views, by translation-invariant thresholding (Coifman and
    Donoho, 1995) in windows of orthogonal polynomials. A tube's edges stand above it, and stay."""
    scatter, basis = _scatter(profile), _polynomials(_WINDOW)
    terms = sliding_window_view(profile, _WINDOW) @ basis
    is_object = np.abs(terms) > _THRESHOLD * scatter
    # A sharp edge has terms of every degree, and the small ones among them are not noise.
    is_object[:, :2] = True
    degrees = _WINDOW - np.argmax(is_object[:, ::-1], axis=1, keepdims=True)
    is_noise, weights = np.arange(_WINDOW) >= degrees, 1 / degrees
    places = np.arange(len(terms))[:, None] + np.arange(_WINDOW)
    parts = (terms * is_noise) @ basis.T, np.ones(places.shape)
    total, count = (np.bincount(places.ravel(), (weights * each).ravel()) for each in parts)
    thirds = np.abs(np.convolve(profile, [1, -3, 3, -1])[2:-1]) / np.sqrt(1 + 9 + 9 + 1)
    thirds[[0, -2, -1]] = 0
    return total / count * ~neighbours(thirds > _SHARP * scatter, _WINDOW + 1, "edge").any(axis=-1)


class _Step(NamedTuple):
    between: slice  # of the differences from one column to the next
    height: float


def wide_stripe_offsets(profiles: Profiles, views: int, center: float) -> np.ndarray:
    """What lies between a step that all views share and one back, as at a stripe's two sides.

    The profiles are of `SHORT_GROUPS` runs of those views.
    """
    found = np.zeros(profiles.groups.shape[1])
    if views < 2 * _FEWEST_VIEWS or len(found) < 2 * _TREND:
        return found
    # Each run of views loses its own trend. The object's edges move, and drop out of the median.
    slopes = np.diff(profiles.groups).astype(np.float32)
    slopes -= running_median(slopes, _TREND)
    usual = median(slopes, axis=0)
    scatter = mad_sigma(np.diff(usual, 2)) / np.sqrt(1 + 9 + 9 + 1)
    least = max(_VISIBLE_STRIPE * profiles.contrast, _ABOVE_GAINS * scatter)
    steps = list(_steps(usual, slopes, center, least))
    pairs, is_taken = itertools.combinations(steps, 2), np.zeros(len(found), bool)
    for first, second in sorted(
        pairs, key=lambda pair: pair[1].between.stop - pair[0].between.start
    ):
        span = slice(first.between.start + 1, second.between.stop)
        width, smaller = span.stop - span.start, min(abs(first.height), abs(second.height))
        # The further apart, the more likely two steps are to match by chance.
        is_pair = 1 / _ALIKE < -first.height / second.height < _ALIKE
        is_pair &= smaller > least * (width / _USUAL_WIDTH) ** 0.5 and width < _WIDEST * len(found)
        is_pair &= not span.start - _NEAR_THE_AXIS < center < span.stop + _NEAR_THE_AXIS
        if is_pair and not is_taken[max(span.start - 2, 0) : span.stop + 2].any():
            is_taken[span] = True
            if width <= _NARROW:
                continue
            rises = np.zeros(len(usual))
            for step in (first, second):
                share = (abs(first.height) + abs(second.height)) / 2 / abs(step.height)
                rises[step.between] = share * usual[step.between]
            found[span] = np.cumsum(rises)[span.start - 1 : span.stop - 1]
    return found


def _steps(rises: np.ndarray, by_group: np.ndarray, center: float, least: float) -> Iterator[_Step]:
    """One that is mirrored in the axis may be a tube's, as may one whose mirror is not seen."""
    totals = np.r_[0, np.cumsum(rises)]
    ends = np.flatnonzero(np.diff(np.sign(rises), prepend=np.nan, append=np.nan))
    for first, end in itertools.pairwise(ends):
        if abs(totals[end] - totals[first]) <= least:
            continue
        sizes = np.abs(rises[first:end])
        first, end = first + np.flatnonzero(sizes > _FOOT * sizes.max())[[0, -1]] + [0, 1]
        height = totals[end] - totals[first]
        strays = np.median(np.abs(by_group[:, first:end].sum(axis=1) - height))
        mirror = 2 * center - np.array([[end], [first]]) + [-1, 0, 1]
        is_seen = mirror.min() >= 0 and mirror.max() <= len(rises)
        if not is_seen or abs(height) < max(least, _STEADY * strays):
            continue
        before, after = np.interp(mirror, np.arange(len(totals)), totals)
        if np.max((before - after) / height) < _MIRRORED:
            yield _Step(slice(first, end), height)


def drifted_gains(sinogram: np.ndarray, center: float) -> np.ndarray:
    """Both kinds of offset, as far as one row shows them."""
    found = wide_stripe_offsets(Profiles.of(sinogram, SHORT_GROUPS), len(sinogram), center)
    rest = sinogram - found
    has_errors = has_gain_errors(rest, np.isfinite(rest))
    return found + gain_offsets(rest.mean(axis=0)) if has_errors else found
