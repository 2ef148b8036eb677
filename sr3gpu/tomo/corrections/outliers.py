"""Data that has nothing to do with the object: whole frames, and zingers within them."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.ndimage import binary_propagation, label, median_filter

from sr3gpu.tomo.statistics import (
    contrast,
    filled,
    neighbours,
    noise_by_level,
    some_views,
    spread,
)

_FEWEST_FRAMES = 9  # among which one can stand out
_LONGEST_RUN = 1 / 5  # of the views, that can be bad one after another
_ODD_FRAME = 8  # times the usual deviation of a view's mean
_ODD_BY_CONTRAST, _ODD_BY_MASS = 0.05, 0.3  # either of which makes such a deviation matter
_ABRUPT, _BESIDE = 4, 5  # a bad run begins or ends with that many times the steps of so many beside

_WIDEST = 4  # columns of a zinger
_ABOVE_NOISE = 7  # deviations, from the brightest neighbours; as rare as 5.5 from their mean
_ABOVE_DETAIL = 2.5  # times the curvature of the profile around it
_AROUND = 10  # columns on each side that make up those surroundings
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
_MOST_CANDIDATES = 0.05  # of the values, to bound the memory


def bad_frames(sinogram: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Which views lost the beam, or the object. All others hold nearly the same mass."""
    bad = ~(seen := np.asarray(valid.any(axis=1)))
    if np.count_nonzero(seen) < _FEWEST_FRAMES:
        return bad
    profiles = sinogram[seen]
    if (odd := _odd_masses(profiles)).any():  # but not for a long zinger, which is masked alone
        tracks = _tracks(profiles, _VISIBLE["dark"] * contrast(profiles[~odd]))
        bad[seen] = odd & _odd_masses(filled(profiles, ~tracks))
    return bad


def _odd_masses(profiles: np.ndarray) -> np.ndarray:
    means = profiles.mean(axis=1, dtype=float)
    window = 2 * max(3, int(_LONGEST_RUN * len(means))) + 1
    deviations = means - median_filter(means, window, mode="mirror")
    low, high = np.median(np.percentile(profiles[:: 1 + len(means) // 64], [1, 99], axis=1), axis=1)
    least = min(_ODD_BY_CONTRAST * (high - low), _ODD_BY_MASS * (np.median(means) - low))
    limit = max(_ODD_FRAME * spread(deviations), least)

    # An object that overhangs the detector changes the mass too, but gradually.
    steps, (runs, count) = np.abs(np.diff(means)), label(np.abs(deviations) > limit)
    odd = np.zeros(len(means), bool)
    for number in range(1, count + 1):
        first, last = np.flatnonzero(runs == number)[[0, -1]]
        outside = np.r_[steps[: max(0, first - 1)][-_BESIDE:], steps[last + 1 :][:_BESIDE]]
        sudden = max(_ABRUPT * np.median(outside), limit / 2) if outside.size else np.inf
        odd[first : last + 1] = steps[max(0, first - 1) : last + 1].max() > sudden
    return odd


def zingers(sinogram: np.ndarray, valid: np.ndarray, step: float) -> np.ndarray:
    """Which values are spikes that the views before and after, `step` radians away, lack.

    One that adds light is a dip in the line integrals.
    """
    if sinogram.shape[1] <= 2 * _AROUND or len(sinogram) < 3:
        return np.zeros(sinogram.shape, bool)
    noise, scale = noise_by_level(sinogram, valid), contrast(sinogram)
    reach = 1 + int(step * sinogram.shape[1] / 2)
    found = np.zeros(sinogram.shape, bool)
    for _ in range(_MOST_PASSES):
        new = _narrow_dips(sinogram, noise, _VISIBLE["bright"] * scale, reach)
        if len(sinogram) >= _FEWEST_FOR_DARK:
            new |= _narrow_dips(-sinogram, lambda v: noise(-v), _VISIBLE["dark"] * scale, _FARTHEST)
        new = (new | _tracks(sinogram, _VISIBLE["dark"] * scale)) & valid & ~found
        found |= new
        if np.count_nonzero(new) <= _CROWDED * new.size:
            break
        sinogram = filled(sinogram, ~new)
    return found


def _narrow_dips(
    sinogram: np.ndarray, noise: Callable[[np.ndarray], np.ndarray], least: float, reach: int
) -> np.ndarray:
    """Those that stand out from the noise, from the detail around them and from the next views, in
    which a detail can have moved by `reach` columns.

    A crack that is seen edge-on does all that too. So they are believed only if enough of them go
    deeper than anything nearby in the next views, if those are close, or than air.
    """
    (views, width), depths = sinogram.shape, _depths(sinogram, _WIDEST)

    def noises_deep(view: np.ndarray, column: np.ndarray, count: float) -> np.ndarray:
        return depths[view, column] > count * noise(sinogram[view, column] + depths[view, column])

    def along(array: np.ndarray, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return array[rows, _mirrored(column + offsets, width)]

    view, column = np.nonzero(depths > least)
    view, column = (index[noises_deep(view, column, _ABOVE_NOISE)] for index in (view, column))
    deepest = np.argsort(-depths[view, column])[: int(_MOST_CANDIDATES * depths.size) + 1]
    view, column = view[deepest, None], column[deepest, None]
    depth, value = depths[view, column][:, 0], sinogram[view, column][:, 0]

    sides, nearby = np.arange(2, _AROUND + 1), np.arange(-(most := min(reach, _FARTHEST)), most + 1)
    bends = np.hstack([np.diff(along(sinogram, view, way * sides), 2) for way in (-1, 1)])
    others = [_mirrored(view + way, views) for way in (-1, 1)]
    echo = np.min([along(depths, other, nearby).max(axis=1) for other in others], axis=0)
    is_spike = (depth > _ABOVE_DETAIL * np.percentile(np.abs(bends), 75, axis=1)) & (
        echo < _ALIKE * depth
    )
    floor = np.percentile(some_views(sinogram) + some_views(depths), 1)
    if reach <= _FARTHEST and views >= _FEWEST_FOR_DARK:
        floor = np.maximum(
            floor, np.min([along(sinogram, k, nearby).min(axis=1) for k in others], axis=0)
        )
    is_spike |= (floor - value > _UNMISTAKABLE * least) & (echo < _ALIKE * depth)
    is_certain = is_spike & (floor - value > np.maximum(_CERTAIN * depth, 2 * least))
    if np.count_nonzero(is_certain) < max(_FEWEST_CERTAIN, _SHARE_CERTAIN * is_spike.sum()):
        is_spike = is_certain

    found = np.zeros(sinogram.shape, bool)
    view, column = np.broadcast_arrays(
        view[is_spike], _mirrored(column[is_spike] + [-1, 0, 1], width)
    )
    is_part = noises_deep(view, column, _FRINGE) & (depths[view, column] > least / 2)
    found[view[is_part], column[is_part]] = True
    return found


def _tracks(sinogram: np.ndarray, least: float) -> np.ndarray:
    """Wider dips, from a particle that ran along the row. Only close views can show them up."""
    padded = np.pad(sinogram, [(1, 1), (0, 0)], "reflect")
    beside = np.minimum(padded[:-2], padded[2:])
    changes = np.abs(some_views(padded[2:]) - some_views(padded[:-2]))
    limit = max(least, _ABOVE_CHANGE * np.percentile(changes, _USUAL_CHANGE))
    found = np.zeros(sinogram.shape, bool)
    if (views := np.flatnonzero((beside - sinogram > limit).any(axis=1))).size:
        depths = np.minimum(
            beside[views] - sinogram[views], _depths(sinogram[views], _LONGEST_TRACK)
        )
        lowest = neighbours(beside[views], 2 * _WIDEST + 1, "edge").min(axis=-1)
        seeds = lowest - sinogram[views] > limit
        found[views] = binary_propagation(
            seeds & (depths > limit), [[0] * 3, [1] * 3, [0] * 3], depths > limit / 2
        )
    return found


def _mirrored(indices: np.ndarray, length: int) -> np.ndarray:
    return np.abs(length - 1 - np.abs(length - 1 - indices))


def _depths(sinogram: np.ndarray, widest: int) -> np.ndarray:
    """How far each value is below the rim of a dip of up to that even width. An edge has none."""
    rims = sinogram
    for extreme in (np.maximum, np.minimum):
        rims = functools.reduce(
            extreme, np.moveaxis(neighbours(rims, widest + 1, "symmetric"), -1, 0)
        )
    return rims - sinogram
