"""A close copy of Joseph's parallel-beam pair in N² log N steps, by the projection-slice theorem.

A view's spectrum is the image's along a line, times that of Joseph's triangle. The line is
interpolated from an oversampled FFT with a Kaiser–Bessel window, as in the nonuniform FFT of
Fessler and Sutton (2003). It runs on to the triangle's first or second zero, and is aliased as the
detector would alias it. The back-projector is the exact adjoint.
"""

import functools
import math
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import scipy.fft

from sr3gpu._types import Array, Map
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, entry, inlined, load, store
from sr3gpu.backends.cpu.threads import compiled, in_parallel, thread_count
from sr3gpu.backends.rays import ParallelRays, Rays

_TAPS = 4  # along each axis, so that a row of them fills a vector of eight
_OVERSAMPLING = 1.5  # with which the window errs less than the side lobes that are left out
_BETA = math.pi * math.sqrt((_TAPS - _TAPS / 2 / _OVERSAMPLING) ** 2 - 0.8)  # Beatty et al., 2005
_TABLE_BITS = 9  # of a place within a cell. The table then fits the nearest cache
_PHASE_BITS = 48  # of a frequency as a share of the FFT's length, which wraps round by a mask
_TURN = 2**_PHASE_BITS
_CACHED_LINES = 64  # that are transformed at a time
# Of a cell and of a sample, as measured in units of a pixel's visit by Joseph's method. A visit
# costs less than half as much with AVX-512, or in a slab that fills its vectors.
_COSTS, _COSTS_IN_QUICK_VISITS = (24, 36), (56, 100)
_SMALLEST = 200  # pixels across, below which both methods are quick
_SPARSE = 0.5  # views for each pixel across, below which a second lobe costs less than the FFT


class _Lines(NamedTuple):
    """For each view. Frequencies are multiples of the first, which is 2π over the period."""

    counts: Array
    steps: Array  # down and across the image's spectrum, in units of 1/`_TURN` of it
    turns: Array  # e^(iω) for minus the middle pixel's place, and for half the half-width
    gains: Array  # the triangle's area, over the square of that last angle


def pays(rays: Rays, slices: int | None = None) -> TypeGuard[ParallelRays]:
    if not (isinstance(rays, ParallelRays) and rays.use_fourier_projector):
        return False
    pixels, samples = math.prod(rays.image_shape), _counts(rays).sum()
    cell, sample = _COSTS_IN_QUICK_VISITS if LANES > 8 or (slices or 1) >= LANES else _COSTS
    cost = cell * _OVERSAMPLING**2 * pixels + sample * samples
    return min(rays.image_shape) >= _SMALLEST and cost < len(rays.origin) * pixels


def _period(rays: ParallelRays) -> int:
    """In columns: long enough that no part of a projection wraps round onto the detector."""
    rows, columns = (n - 1 for n in rays.image_shape)
    middle = rays.origin + (rows * rays.row_step + columns * rays.column_step) / 2
    half = (rows * np.abs(rays.row_step) + columns * np.abs(rays.column_step)) / 2
    reach = half + rays.half_width + np.maximum(middle, rays.detectors - middle)
    return _even_length(max(reach.max(), rays.detectors) + _TAPS)


def _counts(rays: ParallelRays) -> np.ndarray:
    """Of the frequencies in each view. A second lobe halves the error in an image."""
    lobes = 1 + (len(rays.origin) < _SPARSE * max(rays.image_shape))
    return np.ceil(lobes * _period(rays) / np.minimum(rays.half_width, 1)).astype(np.intp)


def _even_length(least: float) -> int:
    return 2 * int(scipy.fft.next_fast_len(math.ceil(least / 2), real=True))


@functools.cache
def _window(dtype: np.dtype) -> Array:
    """The taps' weights for each place in a cell, twice each, for real and imaginary parts."""
    places = (np.arange(2**_TABLE_BITS) + 0.5) / 2**_TABLE_BITS
    distances = places[:, None] - (np.arange(_TAPS) - 1)
    weights = np.i0(_BETA * np.sqrt(1 - (2 * distances / _TAPS) ** 2)) / np.i0(_BETA)
    return np.pad(np.repeat(weights, 2, axis=1), [(0, 0), (0, LANES - 2 * _TAPS)]).astype(dtype)


def _taper(pixels: int, length: int) -> np.ndarray:
    """One over the window's Fourier transform, at each pixel."""
    root = np.sqrt(_BETA**2 - (math.pi * _TAPS * (np.arange(pixels) - pixels // 2) / length) ** 2)
    return np.i0(_BETA) * root / (_TAPS * np.sinh(root))


class FourierSlices:
    """Either direction, for one image or for a slab of `slices`."""

    def __init__(self, rays: ParallelRays, dtype: np.dtype) -> None:
        self._shape, self._dtype, self._detectors = rays.image_shape, dtype, rays.detectors
        self._complex, self._period = np.result_type(dtype, np.complex64), _period(rays)
        self._lengths = tuple(_even_length(_OVERSAMPLING * n) for n in self._shape)
        self._down, self._across = (
            _taper(*sizes).astype(dtype) for sizes in zip(self._shape, self._lengths, strict=True)
        )
        steps, first = np.c_[rays.row_step, rays.column_step], math.tau / self._period
        middle, half = rays.origin + steps @ [n // 2 for n in self._shape], rays.half_width / 2
        self._lines = _Lines(
            _counts(rays),
            np.round(steps / self._period % 1 * _TURN).astype(np.intp),
            np.exp(1j * first * np.c_[-middle, half]),
            np.c_[rays.length * rays.half_width, (first * half) ** -2],
        )

    def projector(self, slices: int | None) -> Map:
        def project(image: Array, out: Array) -> Array:
            images, stack = image.reshape(-1, *self._shape), out.reshape(len(out), slices or 1, -1)
            self._for_each(self._project, images, stack)
            return out

        return project

    def backprojector(self, slices: int | None) -> Map:
        def backproject(data: Array, out: Array) -> Array:
            images, stack = out.reshape(-1, *self._shape), data.reshape(len(data), slices or 1, -1)
            self._for_each(self._backproject, images, stack)
            return out

        return backproject

    def _for_each(self, product: Any, images: Array, stack: Array) -> None:
        """Whole slices keep threads busier than parts of one do, if there are enough."""

        def some(start: int, stop: int) -> None:
            # With margins for the taps, and for the lanes that carry none.
            shape = self._lengths[0] + _TAPS - 1, self._lengths[1] // 2 + LANES // 2 + 1
            grid = np.empty(shape, self._complex)
            for k in range(start, stop):
                product(images[k], stack[:, k], grid)

        whole = len(images) // thread_count() * thread_count()
        in_parallel(some, whole, cost=images[0].size * _COSTS[0])
        if whole < len(images):
            some(whole, len(images))

    def _in_chunks(self, work: Any, count: int, length: int) -> None:
        def some(start: int, stop: int) -> None:
            for first in range(start, stop, _CACHED_LINES):
                work(slice(first, min(first + _CACHED_LINES, stop)))

        in_parallel(some, count, cost=8 * length)

    def _places(self, rows: slice) -> Array:
        """Of those image rows in the grid, whose origin is the middle pixel."""
        return (np.arange(rows.start, rows.stop) - self._shape[0] // 2) % self._lengths[0] + 1

    def _transform_columns(self, grid: Array, transform: Any, norm: str) -> None:
        inner = grid[1 : self._lengths[0] + 1]
        found = transform(inner, axis=0, norm=norm, overwrite_x=True, workers=thread_count())
        if not np.may_share_memory(found, inner):
            inner[:] = found

    def _project(self, image: Array, out: Array, grid: Array) -> None:
        (rows, columns), (height, width) = self._shape, self._lengths
        left, last = columns // 2, width // 2 + 1

        def transform_rows(some: slice) -> None:
            padded = np.zeros((some.stop - some.start, width), self._dtype)
            tapered = image[some] * self._down[some, None] * self._across
            padded[:, : columns - left], padded[:, width - left :] = np.split(tapered, [left], 1)[
                ::-1
            ]
            grid[self._places(some), 1 : last + 1] = scipy.fft.rfft(padded, overwrite_x=True)

        def views(some: slice) -> None:
            spectra = np.zeros((some.stop - some.start, self._period // 2 + 1), self._complex)
            _gather(some.start, some.stop, *self._tables(grid), spectra.view(self._dtype))
            spectra[:, [0, -1]] *= 2  # which the inverse counts once, and the others twice
            out[some] = scipy.fft.irfft(spectra, overwrite_x=True)[:, : self._detectors]

        self._in_chunks(transform_rows, rows, width)
        grid[1 + rows - rows // 2 : 1 + height - rows // 2] = 0
        grid[:, last + _TAPS - 1 :] = 0
        grid[:, [0, last + 1, last + 2]] = grid[:, [2, last - 1, last - 2]].conj()
        self._transform_columns(grid, scipy.fft.fft, "backward")
        grid[[0, -2, -1]] = grid[[height, 1, 2]]
        self._in_chunks(views, len(out), 4 * self._period)

    def _backproject(self, out: Array, sinogram: Array, grid: Array) -> None:
        (rows, columns), (height, width) = self._shape, self._lengths
        left, last = columns // 2, width // 2 + 1
        spectra = scipy.fft.rfft(sinogram, self._period, norm="forward", workers=thread_count())

        def scatter(start: int, stop: int) -> None:
            grid[start:stop] = 0
            _scatter(start, stop, *self._tables(grid), spectra.view(self._dtype))

        def transform_rows(some: slice) -> None:
            lines = grid[self._places(some)]
            lines[:, [2, last - 1, last - 2]] += lines[:, [0, last + 1, last + 2]].conj()
            lines[:, [1, last]] *= 2
            padded = scipy.fft.irfft(lines[:, 1 : last + 1], norm="forward", overwrite_x=True)
            np.concatenate([padded[:, width - left :], padded[:, : columns - left]], 1, out[some])
            out[some] *= self._down[some, None] * self._across

        in_parallel(scatter, len(grid), cost=8 * width)
        grid[[height, 1, 2]] += grid[[0, -2, -1]]
        self._transform_columns(grid, scipy.fft.ifft, "forward")
        self._in_chunks(transform_rows, rows, width)

    def _tables(self, grid: Array) -> tuple[Any, ...]:
        return self._lines, _window(self._dtype), self._lengths, grid.view(self._dtype)


@inlined
def _cell(down: int, across: int, lengths: tuple[int, int]) -> tuple[int, int, int]:
    """The places of a frequency in the half of the spectrum that is stored, in units of the table,
    and −1 if it is the conjugate of what is there."""
    down, across, sign = down & _TURN - 1, across & _TURN - 1, 1
    if across > _TURN // 2:
        down, across, sign = -down & _TURN - 1, _TURN - across, -1
    shift = _PHASE_BITS - 32
    row, column = (down >> shift) * lengths[0], (across >> shift) * lengths[1]
    return row >> 32 - _TABLE_BITS, column >> 32 - _TABLE_BITS, sign


@inlined
def _gain(lines: _Lines, view: int, m: int, sine: float) -> float:
    """The triangle's spectrum. Frequency 0 has no negative twin, and so counts half."""
    return lines.gains[view, 0] * (sine * sine * lines.gains[view, 1] / (m * m) if m else 0.5)


@compiled
def _gather(
    start: int, stop: int, lines: _Lines, window: Array, lengths: Any, grid: Array, out: Array
) -> None:
    stride, period, sums = grid.shape[1], out.shape[1] - 2, np.empty(LANES, grid.dtype)
    for view in range(start, stop):
        phase = triangle = 1.0 + 0.0j
        spectrum, wave = out[view - start], 0
        down, across = lines.steps[view, 0], lines.steps[view, 1]
        for m in range(lines.counts[view]):
            row, column, sign = _cell(m * down, m * across, lengths)
            at = (row >> _TABLE_BITS) * stride + 2 * (column >> _TABLE_BITS)
            taps, total = (row & 2**_TABLE_BITS - 1) * LANES, lanes.zeros(grid)
            for tap in range(_TAPS):
                total = total + entry(window, taps + 2 * tap) * load(grid, at + tap * stride)
            store(sums, 0, total * load(window, (column & 2**_TABLE_BITS - 1) * LANES))
            real, imaginary = (
                (sums[0] + sums[2]) + (sums[4] + sums[6]),
                (sums[1] + sums[3]) + (sums[5] + sums[7]),
            )
            value = complex(real, sign * imaginary) * phase
            gain = _gain(lines, view, m, triangle.imag)
            alias = np.uintp(2 * min(wave, period - wave))
            spectrum[alias] += gain * value.real
            spectrum[alias + np.uintp(1)] += (gain if 2 * wave <= period else -gain) * value.imag
            phase, triangle = phase * lines.turns[view, 0], triangle * lines.turns[view, 1]
            wave = wave + 1 if wave + 1 < period else 0


@compiled
def _scatter(
    start: int, stop: int, lines: _Lines, window: Array, lengths: Any, grid: Array, spectra: Array
) -> None:
    """Into those rows of the grid alone, so that threads share none."""
    stride, period, odd = grid.shape[1], spectra.shape[1] - 2, np.empty(LANES, grid.dtype)
    for lane in range(LANES):
        odd[lane] = lane % 2
    imaginaries = load(odd, 0)
    reals = 1 - imaginaries
    for view in range(len(spectra)):
        phase = triangle = 1.0 + 0.0j
        spectrum, wave = spectra[view], 0
        down, across = lines.steps[view, 0], lines.steps[view, 1]
        for m in range(lines.counts[view]):
            row, column, sign = _cell(m * down, m * across, lengths)
            top = row >> _TABLE_BITS
            if start - _TAPS < top < stop:
                alias = np.uintp(2 * min(wave, period - wave))
                imaginary = spectrum[alias + np.uintp(1)]
                value = complex(spectrum[alias], imaginary if 2 * wave <= period else -imaginary)
                value, gain = value * phase.conjugate(), _gain(lines, view, m, triangle.imag)
                terms = reals * (gain * value.real) + imaginaries * (sign * gain * value.imag)
                terms = terms * load(window, (column & 2**_TABLE_BITS - 1) * LANES)
                taps = (row & 2**_TABLE_BITS - 1) * LANES
                for tap in range(_TAPS):
                    if start <= top + tap < stop:
                        at = (top + tap) * stride + 2 * (column >> _TABLE_BITS)
                        store(grid, at, load(grid, at) + entry(window, taps + 2 * tap) * terms)
            phase, triangle = phase * lines.turns[view, 0], triangle * lines.turns[view, 1]
            wave = wave + 1 if wave + 1 < period else 0
