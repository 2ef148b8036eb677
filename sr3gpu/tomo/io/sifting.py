"""Frames that hold no picture: blank, saturated, shuttered, or a stuck camera's repeats.

None of these tests counts on the sound frames being the majority. Each takes a few rows of every
frame as (frame, value).
"""

import numpy as np

from sr3gpu.tomo.statistics import mad_sigma

_BLANK = 0.95  # of a frame's values, that are all its least or all its greatest
_BRIGHT = 90  # the percentile of a frame that stands for its beam
_DIM_FLAT = 0.5  # of the beam, below which a flat's shutter was closed for some of the time
_DIM_VIEW = 0.02  # the same for a projection, which a thick object may dim
_LIT_DARK = 0.1  # of the way from the darkest dark up to the beam
_CHANGE = 1e-5  # of the values' range, that noise changes a frame by and rounding does not


def _levels(frames: np.ndarray) -> np.ndarray:
    return np.percentile(np.nan_to_num(frames, posinf=0, neginf=0), _BRIGHT, axis=1)


def _blank(frames: np.ndarray) -> np.ndarray:
    """If all are alike, as in a simulation, then none counts."""
    values = np.nan_to_num(frames)
    ends = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    fractions = [np.mean(values == end, axis=1) for end in ends]
    blank = np.maximum(*fractions) > _BLANK
    # A small object leaves most of a clean frame blank, but not all of it.
    is_sparse = (~blank).any() and np.median(np.maximum(*fractions)[~blank]) > _BLANK / 2
    blank = np.maximum(*fractions) == 1 if is_sparse or blank.all() else blank
    return blank & ~blank.all()


def _repeated(frames: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Those that equal the frame before, if the others differ by their noise."""
    values, found = np.nan_to_num(frames), np.zeros(len(frames), bool)
    found[1:] = (values[1:] == values[:-1]).all(axis=1)
    if (found & among).any() and np.count_nonzero(others := among & ~found) > 1:
        noise = mad_sigma(np.diff(values[others], axis=0))
        return found & (noise > _CHANGE * np.ptp(values[others]))
    return found & (np.ptp(values, axis=1) > 0) & (mad_sigma(np.diff(values[:1], 3)) > 0)


def sound_calibrations(
    flats: np.ndarray | None, darks: np.ndarray | None, views: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the flats and of the darks that can be used, given some projections."""
    none = np.zeros((0, views.shape[1]))
    flats, darks = (none if frames is None else frames for frames in (flats, darks))
    beam, dark = float(np.max(_levels(views)[~_blank(views)])), 0.0
    is_dark, is_flat = ~_blank(darks), ~_blank(flats)
    if len(darks):
        levels = _levels(darks)
        brightest = max(beam, np.max(_levels(flats)[is_flat], initial=0))
        if brightest > levels.min():
            least = levels[is_dark].min()
            if least > levels.min() + (1 - _LIT_DARK) * (brightest - levels.min()):
                is_dark, least = ~is_dark, levels.min()  # only the blank ones saw no light
            is_dark &= levels <= least + _LIT_DARK * max(brightest - least, 0)
        is_dark &= ~_repeated(darks, is_dark)
        dark = float(np.median(levels[is_dark]))
    if len(flats):
        levels = _levels(flats) - dark
        is_flat &= levels > _DIM_VIEW * max(beam - dark, 0)
        if is_flat.any():
            lit = levels[is_flat]
            is_flat &= levels > _DIM_FLAT * min(lit.max(), max(beam - dark, np.median(lit)))
            is_flat &= ~_repeated(flats, is_flat)
    return np.flatnonzero(is_flat), np.flatnonzero(is_dark)


def unexposed_views(stored: np.ndarray, dark: np.ndarray | None) -> list[int]:
    """`dark` is None for line integrals."""
    stored = stored.astype(np.float32)
    found = _blank(stored)
    if dark is not None:
        levels = _levels(stored - dark)
        found |= levels < _DIM_VIEW * levels[~found].max()
    repeats = _repeated(stored, ~found)
    # An object that is round about the axis, with no noise, looks the same in every view.
    found |= repeats & (np.count_nonzero(~found & ~repeats) > 1)
    return np.flatnonzero(found).tolist()
