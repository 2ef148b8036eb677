"""Data that has nothing to do with the object: whole frames, and zingers within them."""

import numpy as np
from array_api_compat import array_namespace

from sr3gpu._types import Array, Scalar
from sr3gpu.backends import backend_for
from sr3gpu.backends.devices import fetch
from sr3gpu.tomo.statistics import (
    Noise,
    contrast,
    filled,
    mad_sigma,
    noise_by_level,
    percentiles,
    some_views,
)

_FEWEST_FRAMES = 9  # among which one can stand out
_VIEWS_FOR_A_RANGE = 64  # that are enough to tell the usual one
_LONGEST_RUN = 1 / 5  # of the views, that can be bad one after another
_ODD_FRAME = 8  # times the usual deviation of a view's mean
_ODD_BY_CONTRAST, _ODD_BY_MASS = 0.05, 0.3  # either of which makes such a deviation matter
_ABRUPT, _BESIDE = 4, 5  # a bad run begins or ends with that many times the steps of so many beside

_WIDEST = 4  # columns of a zinger
_ABOVE_NOISE = 7  # deviations, from the brightest neighbours; as rare as 5.5 from their mean
_ABOVE_DETAIL = 2.5  # times the curvature of the profile around it
_NEAREST, _AROUND = 3, 10  # columns on each side, between which those surroundings lie
_MOSTLY = 0.75  # of them, that must be so much smoother
_VISIBLE = {"bright": 0.02, "dark": 0.1}  # of the contrast. A dark spike is more often a wire
_FEWEST_FOR_DARK = 60  # views; with fewer, one alone may show a foil edge-on
_FARTHEST = 16  # columns that a detail of the object is followed, from one view to the next
_ALIKE = 1 / 3  # of a spike: what shows there if it is such a detail
_FRINGE = 3  # deviations, at which a zinger's neighbour is part of it
_CROWDED, _MOST_PASSES = 5e-4, 3  # with a larger share of zingers, some hide others at first
_UNMISTAKABLE = 10  # times the least depth, below all that is nearby
_LONGEST_TRACK = 24  # columns
_ABOVE_CHANGE, _USUAL_CHANGE = 2.5, 97  # times that percentile of the change across two views
_CERTAIN = 0.6  # of a spike's depth, that must lie below what is nearby
_FEWEST_CERTAIN, _SHARE_CERTAIN = 3, 0.25  # of the spikes, for the others to be believed


def masses(sinogram: Array) -> tuple[Array, Array, Array]:
    """Each view's mean, and the low and the high end of its values."""
    some = sinogram[:: 1 + len(sinogram) // _VIEWS_FOR_A_RANGE]
    low, high = percentiles(some, 1, 99, axis=1)
    return sinogram.mean(axis=1, dtype=float), low, high


def bad_frames(sinogram: Array, seen: np.ndarray, measured: list[np.ndarray]) -> np.ndarray:
    """Which views lost the beam, or the object. All others hold nearly the same mass.

    `measured` is the sinogram's `masses`, on the host.
    """
    xp, bad = array_namespace(sinogram), ~seen
    if np.count_nonzero(seen) < _FEWEST_FRAMES:
        return bad
    # A long zinger is masked alone, and does not cost its view.
    if (odd := _odd_masses(measured[0][seen], *measured[1:])).any():
        profiles = sinogram[xp.asarray(np.flatnonzero(seen))]
        least = _VISIBLE["dark"] * contrast(profiles[xp.asarray(np.flatnonzero(~odd))])
        mended = filled(profiles, ~_tracks(profiles, least))
        bad[seen] = odd & _odd_masses(*fetch(*masses(mended)))
    return bad


def _odd_masses(means: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    from scipy.ndimage import label, median_filter

    window = 2 * max(3, int(_LONGEST_RUN * len(means))) + 1
    deviations = means - median_filter(means, window, mode="mirror")
    low, high = np.median(lows), np.median(highs)
    least = min(_ODD_BY_CONTRAST * (high - low), _ODD_BY_MASS * (np.median(means) - low))
    limit = max(_ODD_FRAME * mad_sigma(deviations), least)

    # An object that overhangs the detector changes the mass too, but gradually.
    steps, (runs, count) = np.abs(np.diff(means)), label(np.abs(deviations) > limit)
    odd = np.zeros(len(means), bool)
    for number in range(1, count + 1):
        first, last = np.flatnonzero(runs == number)[[0, -1]]
        outside = np.r_[steps[: max(0, first - 1)][-_BESIDE:], steps[last + 1 :][:_BESIDE]]
        sudden = max(_ABRUPT * np.median(outside), limit / 2) if outside.size else np.inf
        odd[first : last + 1] = steps[max(0, first - 1) : last + 1].max() > sudden
    return odd


def zingers(sinogram: Array, valid: Array, step: float, are_crowded: bool) -> Array:
    """Which values are spikes that the views before and after, `step` radians away, lack. One that
    adds light is a dip in the line integrals. Unless they `are_crowded`, it waits for no device."""
    found = array_namespace(sinogram).zeros_like(valid)
    if sinogram.shape[1] <= 2 * _AROUND or len(sinogram) < 3:
        return found
    noise, scale = noise_by_level(sinogram, valid), contrast(sinogram)
    reach = 1 + int(step * sinogram.shape[1] / 2)
    negated = Noise(-noise.levels[::-1], noise.deviations[::-1])
    for _ in range(_MOST_PASSES):
        new = _narrow_dips(sinogram, noise, _VISIBLE["bright"] * scale, reach)
        if len(sinogram) >= _FEWEST_FOR_DARK:
            new |= _narrow_dips(-sinogram, negated, _VISIBLE["dark"] * scale, _FARTHEST)
        new = (new | _tracks(sinogram, _VISIBLE["dark"] * scale)) & valid & ~found
        found = found | new
        if not (are_crowded and crowd(int(new.sum()), new.size)):
            break
        sinogram = filled(sinogram, ~new)
    return found


def crowd(count: int, values: int) -> bool:
    return count > _CROWDED * values


def _narrow_dips(sinogram: Array, noise: Noise, least: Scalar, reach: int) -> Array:
    """Those that stand out from the noise, from the detail around them and from the next views, in
    which a detail can have moved by `reach` columns.

    A crack that is seen edge-on does all that too. So they are believed only if enough of them go
    deeper than anything nearby in the next views, if those are close, or than air.
    """
    backend, xp = backend_for(sinogram), array_namespace(sinogram)
    depths = _depths(sinogram, _WIDEST)
    found = xp.zeros(sinogram.shape, dtype=bool)
    shallowest = xp.maximum(least, _ABOVE_NOISE * noise.deviations.min())
    views = backend.rows_to_search(depths > shallowest)
    if not len(views):
        return found
    value, depth, others = sinogram[views], depths[views], _beside(views, len(sinogram))
    deviations, radius = noise(value + depth), min(reach, _FARTHEST)

    echo = xp.minimum(*(backend.running_extreme(depths[k], radius, True) for k in others))
    (floor,) = percentiles(some_views(sinogram) + some_views(depths), 1)
    if reach <= _FARTHEST and len(sinogram) >= _FEWEST_FOR_DARK:
        lowest = xp.minimum(*(sinogram[k] for k in others))
        floor = xp.maximum(floor, backend.running_extreme(lowest, radius, False))
    below = floor - value
    is_spike = (depth > least) & (depth > _ABOVE_NOISE * deviations) & (echo < _ALIKE * depth)
    is_spike &= _is_smooth_around(value, depth / _ABOVE_DETAIL) | (below > _UNMISTAKABLE * least)
    is_certain = is_spike & (below > _CERTAIN * depth) & (below > 2 * least)
    certain = is_certain.sum()
    are_believed = (certain >= _FEWEST_CERTAIN) & (certain >= _SHARE_CERTAIN * is_spike.sum())
    is_spike = is_certain | (is_spike & are_believed)

    is_near = is_spike.copy()
    is_near[:, 1:] |= is_spike[:, :-1]
    is_near[:, :-1] |= is_spike[:, 1:]
    found[views] = is_near & (depth > _FRINGE * deviations) & (depth > least / 2)
    return found


def _is_smooth_around(lines: Array, limits: Array) -> Array:
    """Whether the second differences on the two sides of each value are mostly below its limit."""
    xp, width = array_namespace(lines), lines.shape[1]
    mirrored = lines[:, _AROUND:0:-1], lines, lines[:, -2 : -2 - _AROUND : -1]
    bends = xp.abs(xp.diff(xp.concat(mirrored, axis=1), n=2))
    starts = [_AROUND - 1 + way * k for way in (-1, 1) for k in range(_NEAREST, _AROUND)]
    count = xp.zeros(lines.shape, dtype=xp.uint8)
    for start in starts:
        count += bends[:, start : start + width] < limits
    return count > int(_MOSTLY * len(starts))


def _tracks(sinogram: Array, least: Scalar) -> Array:
    """Wider dips, from a particle that ran along the row. Only close views can show them up."""
    backend, xp = backend_for(sinogram), array_namespace(sinogram)
    padded = xp.concat([sinogram[1:2], sinogram, sinogram[-2:-1]])
    beside = xp.minimum(padded[:-2], padded[2:])
    changes = xp.abs(some_views(padded[2:]) - some_views(padded[:-2]))
    limit = xp.maximum(least, _ABOVE_CHANGE * percentiles(changes, _USUAL_CHANGE)[0])
    found = xp.zeros(sinogram.shape, dtype=bool)
    if len(views := backend.rows_to_search(beside - sinogram > limit)):
        value, beside = sinogram[views], beside[views]
        depths = xp.minimum(beside - value, _depths(value, _LONGEST_TRACK))
        seeds = backend.running_extreme(beside, _WIDEST, False) - value > limit
        found[views] = backend.connected(seeds & (depths > limit), depths > limit / 2)
    return found


def _beside(views: Array, count: int) -> list[Array]:
    """The view before each and the one after. At an end, its one neighbour is both."""
    return [abs(views - 1), count - 1 - abs(count - 2 - views)]


def _depths(sinogram: Array, widest: int) -> Array:
    """How far each value is below the rim of a dip of up to that even width. An edge has none."""
    extreme = backend_for(sinogram).running_extreme
    return extreme(extreme(sinogram, widest // 2, True), widest // 2, False) - sinogram
