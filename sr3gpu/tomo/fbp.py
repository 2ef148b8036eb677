"""Filtered back-projection."""

import math
from dataclasses import replace

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend, backend_for, on_input_device
from sr3gpu.tomo.geometry import ParallelBeam, checked_sinogram, image_grid


@on_input_device
def fbp(
    sinogram: Array,
    geometry: ParallelBeam,
    shape: int | Shape | None = None,
    pixel_size: float | None = None,
) -> Array:
    """The ramp-filtered back-projection of an (angle, detector) sinogram, for any set of angles."""
    shape, pixel_size = image_grid(geometry, shape, pixel_size)
    sinogram = checked_sinogram(sinogram, geometry)
    _checks.finite(sinogram, "sinogram")
    backend, rays = backend_for(sinogram), geometry._rays(shape, pixel_size)

    # The filter's tails reach past the detector, and the image's corners need them.
    margin = geometry.detectors // 2
    filtered = _ramp_filtered(backend, sinogram, margin)
    # Unlike Joseph's triangles, these sum to a constant, and so leave no moiré.
    half_width = max(1, round(pixel_size / geometry.spacing))
    rays = replace(
        rays,
        detectors=geometry.detectors + 2 * margin,
        origin=rays.origin + margin,
        half_width=np.full_like(rays.half_width, half_width),
        length=angular_weights(geometry.angles, math.pi) / (geometry.spacing * half_width),
    )
    return backend.backprojector(rays)(backend.contiguous(filtered), backend.empty(shape))


def angular_weights(angles: np.ndarray, period: float) -> np.ndarray:
    """The arc that each view stands for. No view stands in for a missing wedge."""
    folded = angles % period
    order = np.argsort(folded)
    gaps = np.diff(folded[order], append=folded[order[0]] + period)
    if len(gaps) > 2:
        widest, runner_up = np.argsort(gaps)[:-3:-1]
        if gaps[widest] > 3 * gaps[runner_up] > 1e-6:
            gaps[widest] = gaps[runner_up]
    weights = np.empty_like(gaps)
    weights[order] = (gaps + np.roll(gaps, 1)) / 2
    return weights


def _ramp_filtered(backend: Backend, sinogram: Array, margin: int) -> Array:
    """Convolve each view with the band-limited ramp, keeping `margin` more columns each side."""
    xp, (views, detectors) = backend.xp, sinogram.shape
    length = 1 << (2 * (detectors + margin)).bit_length()
    # Sampled in space rather than in frequency, the ramp keeps the mean right.
    offsets = np.abs(np.fft.fftfreq(length, 1 / length))
    kernel = np.where(offsets % 2 == 1, -1 / (math.pi * np.maximum(offsets, 1)) ** 2, 0)
    kernel[0] = 1 / 4
    padded = xp.concat([backend.zeros((views, margin)), sinogram], axis=1)
    spectrum = xp.fft.rfft(padded, n=length) * backend.from_host(np.fft.rfft(kernel).real)
    return xp.fft.irfft(spectrum, n=length)[:, : detectors + 2 * margin]
