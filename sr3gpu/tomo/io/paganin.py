"""Paganin's filter for phase fringes (Paganin, Mayo, Gureyev, Miller and Wilkins, 2002).

It divides the spectrum of each frame's transmission by 1 + s²k², where s is a length in pixels.
"""

import math
from collections.abc import Callable

import numpy as np

from sr3gpu._types import Shape
from sr3gpu.tomo.statistics import filled

_REACH = 9  # lengths, beyond which the filter's kernel holds under 10⁻³ of its weight
_BATCH = 2**22  # values that are filtered at a time
_MOST_TRANSMISSION = 1e3  # beyond which a value is no fringe, and would swamp its neighbours

Transmissions = Callable[[slice, slice], np.ndarray]
"""From some rows and views to (view, row, column) with NaN where dead."""


def paganin(frames: np.ndarray, length: float, aspect: float = 1.0) -> np.ndarray:
    """Of (view, row, column), mirrored at its edges. NaN is filled in for it, and stays NaN."""
    from scipy.fft import dctn, idctn

    from sr3gpu.backends.cpu.threads import thread_count

    known = np.abs(frames) < _MOST_TRANSMISSION
    if not known.all():
        frames = np.array([_filled(*pair) for pair in zip(frames, known, strict=True)])
    rows, columns = (np.pi * np.arange(n, dtype=np.float32) / n for n in frames.shape[1:])
    options = {"axes": (1, 2), "workers": thread_count()}
    spectra = dctn(frames, **options)
    spectra /= 1 + np.float32(length**2) * ((rows[:, None] / np.float32(aspect)) ** 2 + columns**2)
    return np.where(known, idctn(spectra, overwrite_x=True, **options), np.float32(np.nan))


def _filled(frame: np.ndarray, known: np.ndarray) -> np.ndarray:
    return filled(frame, known) if known.any() else np.ones_like(frame)


def margin_for(length: float, aspect: float) -> int:
    """The rows on each side that are read too, so that it does not matter which go together."""
    return math.ceil(_REACH * length / aspect) + 2


def filtered_rows(
    read: Transmissions, views: range, rows: range, shape: Shape, length: float, aspect: float
) -> np.ndarray:
    """Those of a scan of that shape, a few views at a time."""
    (_, height, width), margin = shape, margin_for(length, aspect)
    band = slice(max(rows[0] - margin, 0), min(rows[-1] + 1 + margin, height))
    found = np.empty((len(views), len(rows), width), np.float32)
    step = max(_BATCH // ((band.stop - band.start) * width), 1)
    for first in range(0, len(views), step):
        some = views[first : first + step]
        part = paganin(read(band, slice(some.start, some.stop, some.step)), length, aspect)
        found[first : first + step] = part[:, np.array(rows) - band.start]
    return found


def hidden_noise(shape: Shape, length: float, aspect: float) -> float:
    """By what factor the filtered noise exceeds what its third differences along a row show."""
    rows, columns = (np.pi * np.arange(n) / n for n in shape[1:])
    power = np.mean((1 + length**2 * ((rows[:, None] / aspect) ** 2 + columns**2)) ** -2.0, axis=0)
    thirds = np.sin(columns / 2) ** 6
    return math.sqrt(power.mean() * thirds.mean() / np.mean(power * thirds)) if length else 1.0
