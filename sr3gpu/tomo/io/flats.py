"""From counts to line integrals, by the flat and dark fields."""

from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace

from sr3gpu._types import Array
from sr3gpu.backends import Backend, backend_for
from sr3gpu.backends.devices import to_device
from sr3gpu.tomo.statistics import QUARTILE, mad_sigma

_OUTLYING = 6  # deviations from the median of a pixel's frames; noise gets there once in 10⁹
_DRIFT = 2  # times what noise makes groups of flats differ by, below which their mean is better
_ONE_STEP = 1.2  # times the next largest change between frames, as a stray frame makes two alike
_MEDIANS_NOISE = 1.25  # over a mean's
_UNLIT = 0.02  # of the brightest row of a flat, which no beam's own profile falls to
_FEWEST_IN_A_GROUP = 2  # that can be told from a stray frame, where no times are known


def field(frames: np.ndarray, robust: bool) -> np.ndarray:
    """The mean of (frame, row, column), if `robust` without zingers and frames that lost the beam.

    Each row is judged by itself, so it does not matter which others are read with it.
    """
    if not robust or len(frames) < 2:
        return frames.mean(axis=0, dtype=float).astype(np.float32)
    means = np.empty(frames.shape[1:], np.float32)
    for row in range(len(means)):
        values = frames[:, row].astype(np.float32)
        # Of two, the lower, since a zinger adds.
        middle = np.sort(values, axis=0)[(len(values) - 1) // 2]
        # Counts vary as their root. Differences between frames are not swayed by a few odd ones.
        roots = np.sqrt(np.maximum(np.abs(middle), np.nanmedian(np.abs(middle)) / 4) + 1e-30)
        steps = np.diff(values, axis=0) / roots
        limit = _OUTLYING * mad_sigma(steps[np.isfinite(steps)]) / np.sqrt(2) * roots
        if frames.dtype.kind in "ui":
            limit = np.maximum(limit, _OUTLYING / 2)  # as rounding may hide the noise
        kept = np.abs(values - middle) <= limit
        with np.errstate(invalid="ignore"):
            means[row] = np.where(kept, values, 0).sum(axis=0, dtype=float) / kept.sum(axis=0)
    return means


def times_if_drifting(
    frames: np.ndarray, times: np.ndarray | None, views: int
) -> np.ndarray | None:
    """When each flat was taken, counted in views, or None if the beam is as good as steady.

    With no `times`, flats that change at one point are taken to come before and after the scan.
    """
    frames = np.nan_to_num(frames.reshape(len(frames), -1).astype(np.float32))
    steps = np.mean(np.abs(np.diff(frames, axis=0)), axis=1)
    if times is None:
        if len(frames) < 2 * _FEWEST_IN_A_GROUP:
            return None
        split = steps.argmax() + 1
        if min(split, len(frames) - split) < _FEWEST_IN_A_GROUP:
            return None
        if steps.max() < _ONE_STEP * np.partition(steps, -2)[-2]:
            return None
        times = np.where(np.arange(len(frames)) < split, -0.5, views - 0.5)
    together = np.diff(times) == 0
    if together.all():
        return None
    if not together.any():  # single flats, whose noise shows only between neighbouring pixels
        noise = mad_sigma(np.diff(np.diff(frames, axis=0), axis=1)) / 2
    else:
        noise = mad_sigma(np.diff(frames, axis=0)[together]) / np.sqrt(2)
    groups = [frames[times == time] for time in np.unique(times)]
    middles = np.array([np.median(group, axis=0) for group in groups])
    by_noise = _MEDIANS_NOISE * noise * np.sqrt(2 / min(map(len, groups)))
    change = np.median(np.abs(middles[1:] - middles[0]), axis=1).max() / QUARTILE
    return times if change > _DRIFT * by_noise else None


@dataclass(frozen=True)
class Exposure:
    """Neighbouring rows of a scan as they are stored, (view, row, column), and their calibration.

    The arrays are all NumPy's or all CuPy's.

    Attributes:
        flats: One for each time at which some were taken; None if the values are line integrals.
        places: Where each view falls among those: 1.25 is a quarter of the way from 1 to 2.
    """

    stored: Array
    dark: Array
    flats: Array | None
    places: Array

    def on(self, device: str) -> "Exposure":
        """The counts cross as they are stored, which is mostly half the size of floats."""
        if device == "cpu" or not isinstance(self.stored, np.ndarray):
            return self
        stored = self.stored.astype(self.stored.dtype.newbyteorder("="), copy=False)
        on_host = self.dark, self.flats, self.places
        tables = (t if t is None else to_device(t.astype(np.float32), device) for t in on_host)
        return Exposure(to_device(stored, device), *tables)

    def lit_rows(self) -> np.ndarray:
        """Behind a slit a row holds only noise, which would pass for the object."""
        beam = 1 + 0 * self.dark if self.flats is None else self.flats[0] - self.dark
        return (levels := np.median(np.nan_to_num(beam), axis=1)) >= _UNLIT * levels.max()

    def transmissions(self) -> Array:
        """With NaN where a pixel saw no light."""
        xp = array_namespace(self.stored)
        with np.errstate(all="ignore"):
            if self.flats is None:
                return xp.exp(-self.stored.astype(np.float32))
            # NumPy's own loops serve the host, and spare a reader the start-up of Numba.
            dark, places = (a.astype(np.float32, copy=False) for a in (self.dark, self.places))
            backend = Backend(dark) if isinstance(dark, np.ndarray) else backend_for(dark)
            return backend.transmissions(self.stored, dark, self.flats, places)

    def _line_integrals(self, row: int | Array) -> Array:
        """A sinogram, with NaN where a pixel saw no light. `row` may vary by view and column."""
        xp, (views, _, width) = array_namespace(self.stored), self.stored.shape
        view, column = xp.arange(views)[:, None], xp.arange(width)
        stored = self.stored[:, row] if isinstance(row, int) else self.stored[view, row, column]
        if self.flats is None:
            return stored.astype(np.float32)
        if isinstance(row, int):
            one = Exposure(stored, self.dark[row], self.flats[:, row], self.places)
        else:  # each pixel has a flat of its own, so all are taken as one view
            first = self.places.astype(int)[:, None]
            before = flat = self.flats[first, row, column]
            if (last := len(self.flats) - 1) > 0:
                after = self.flats[xp.minimum(first + 1, last), row, column]
                flat = before + (self.places[:, None] - first).astype(np.float32) * (after - before)
            one = Exposure(stored[None], self.dark[row, column], flat[None], self.places[:1])
        with np.errstate(all="ignore"):
            return -xp.log(one.transmissions().reshape(views, width))

    def sinogram(self, row: int | np.ndarray) -> tuple[Array, Array]:
        """Line integrals and weights, which are both 0 for such a pixel. An array of rows may fall
        between them, and the outermost stands in for any beyond it."""
        xp = array_namespace(self.stored)
        values = self._line_integrals(row) if isinstance(row, int) else self._between(row)
        valid = xp.isfinite(values)
        return xp.where(valid, values, np.float32(0)), valid.astype(np.float32)

    def _between(self, places: np.ndarray) -> Array:
        xp, last = array_namespace(self.stored), self.stored.shape[1] - 1
        row = xp.minimum(xp.maximum(xp.asarray(places), 0), last)
        above = row.astype(int)
        upper, lower = (self._line_integrals(xp.minimum(above + k, last)) for k in (0, 1))
        # Beside a dead row, the other alone serves.
        upper, lower = (xp.where(xp.isfinite(a), a, b) for a, b in [(upper, lower), (lower, upper)])
        with np.errstate(invalid="ignore"):
            return upper + (row - above).astype(np.float32) * (lower - upper)
