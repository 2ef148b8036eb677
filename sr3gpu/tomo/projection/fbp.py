"""Filtered back-projection (Kak and Slaney, 1988), with Parker's weights for a short scan."""

import math
from collections.abc import Callable

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend, backend_for, on_input_device
from sr3gpu.tomo.geometry import (
    FanBeam,
    Geometry,
    Grid,
    PlanarGeometry,
    VectorGeometry,
    checked_data,
    covered_arc,
    image_grid,
)
from sr3gpu.tomo.projection.resampling import resampled

_BATCH = 2**18  # entries of data to filter at once: their spectra are eight times their size


@on_input_device
def fbp(
    sinogram: Array,
    geometry: Geometry,
    shape: int | Shape | None = None,
    pixel_size: float | None = None,
) -> Array:
    """The ramp-filtered back-projection of an (angle, detector) sinogram, for any set of angles.

    A stack of (angle, row, detector) gives a slice for each row. For a `ConeBeam` this is FDK, and
    gives the volume of `Projector`.
    """
    shape, pixel_size = image_grid(geometry, shape, pixel_size)
    sinogram, shape = checked_data(sinogram, geometry, shape)
    _checks.finite(sinogram, "sinogram")
    sinogram, _, geometry = resampled(sinogram, None, geometry)
    return prepared_fbp(backend_for(sinogram), geometry, Grid(shape, pixel_size))(sinogram)


def has_fbp(geometry: Geometry) -> bool:
    return not isinstance(geometry, VectorGeometry) or geometry.circle() is not None


def require_fbp(geometry: Geometry) -> None:
    if not has_fbp(geometry):
        raise ValueError(
            "filtered back-projection needs a source that circles the axis, and an upright "
            "detector that faces it: for this orbit use `method='sr3'`"
        )


def prepared_fbp(backend: Backend, geometry: Geometry, grid: Grid) -> Callable[[Array], Array]:
    """`fbp` for one sinogram after another, unchecked."""
    geometry.check_grid(grid)
    if isinstance(geometry, VectorGeometry):
        return _prepared_fdk(backend, geometry, grid)
    assert isinstance(geometry, PlanarGeometry)
    weights, margin = _ray_weights(geometry) / geometry.pitch, _margin(geometry)
    weights = backend.from_host(weights if len(grid.shape) == 2 else weights[:, None])
    ramp = _ramp(backend, geometry.detectors, margin)
    backproject = geometry.widened(margin).backprojector(backend, grid, interpolating=True)

    def apply(sinogram: Array) -> Array:
        filtered = ramp(sinogram.shape, lambda some: sinogram[some, ...] * weights[some, ...])
        return backproject(filtered, backend.empty(grid.shape))

    return apply


def _prepared_fdk(
    backend: Backend, geometry: VectorGeometry, grid: Grid
) -> Callable[[Array], Array]:
    """Feldkamp, Davis and Kress (1984): the fan's filter on every row, times the cosine of each
    ray's cone angle."""
    require_fbp(geometry)
    circle = geometry.circle()
    assert circle is not None
    fan, heights = circle
    fan_cosines = np.cos(fan.fan_angles(np.arange(fan.detectors)))
    tables = _ray_weights(fan)[:, None] / fan.pitch, heights[..., None], fan_cosines
    (weights, elevations, cosines), margin = map(backend.from_host, tables), _margin(fan)
    ramp = _ramp(backend, fan.detectors, margin)
    backproject = geometry.widened(margin).backprojector(backend, grid, interpolating=True)

    def apply(stack: Array) -> Array:
        def weighted(some: slice) -> Array:
            secants = backend.xp.sqrt(1 + (elevations[some, ...] * cosines) ** 2)
            return stack[some, ...] * weights[some, ...] / secants

        return backproject(ramp(stack.shape, weighted), backend.empty(grid.shape))

    return apply


def _margin(geometry: PlanarGeometry) -> int:
    """The filter's tails reach past the detector, and the image's corners need them."""
    off_middle = min(abs(2 * geometry.center - geometry.detectors), geometry.detectors)
    return geometry.detectors // 2 + int(off_middle)


def _ray_weights(geometry: PlanarGeometry) -> np.ndarray:
    """The arc that each ray stands for, shared with any that runs the other way along its line."""
    angles, columns = geometry.angles, np.arange(geometry.detectors)
    fan, (first, arc) = geometry.fan_angles(columns), covered_arc(angles, math.tau)
    weights = _arcs(angles, math.tau)[:, None] * np.cos(fan)
    overlap = min(geometry.center, columns[-1] - geometry.center)
    if arc == math.tau and 0 < overlap < 0.4 * columns[-1]:
        # With the axis near one edge, only rays within the overlap are measured twice.
        outwards = (columns - geometry.center) * np.sign(columns[-1] / 2 - geometry.center)
        return weights * (1 + np.sin(np.pi / 2 * np.clip(outwards / overlap, -1, 1))) / 2
    if not isinstance(geometry, FanBeam):
        return _arcs(angles, math.pi)[:, None]
    if arc == math.tau:
        return weights / 2

    # On a short scan the shares must change smoothly, or the filter makes streaks of them.
    def confidence(views: np.ndarray) -> np.ndarray:
        along = (views - first + 1e-6) % math.tau
        return np.sin(np.pi / 2 * np.clip(np.minimum(along, arc + 2e-6 - along) / 0.4, 0, 1)) ** 2

    own, opposite = confidence(angles[:, None]), confidence(angles[:, None] + math.pi - 2 * fan)
    return weights * own / (own + opposite)


def _arcs(angles: np.ndarray, period: float) -> np.ndarray:
    """The arc around each view. No view stands in for a missing wedge."""
    order = np.argsort(angles % period)
    folded = angles[order] % period
    gaps = np.diff(folded, append=folded[0] + period)
    if 1e-6 < covered_arc(angles, period)[1] < period:
        gaps[np.argmax(gaps)] = np.partition(gaps, -2)[-2]
    arcs = np.empty_like(gaps)
    arcs[order] = (gaps + np.roll(gaps, 1)) / 2
    return arcs


def _ramp(backend: Backend, detectors: int, margin: int) -> Callable[..., Array]:
    """Convolves each view with the band-limited ramp, keeping `margin` more columns each side.

    It takes the data's shape, and a function that gives some of its views.
    """
    xp, width = backend.xp, detectors + 2 * margin
    length = 2 * backend.fast_length(width)
    # Sampled in space rather than in frequency, the ramp keeps the mean right.
    offsets = np.minimum(np.arange(length), np.arange(length, 0, -1))
    kernel = np.where(offsets % 2 == 1, -1 / (math.pi * np.maximum(offsets, 1)) ** 2, 0)
    kernel[0] = 1 / 4
    # A view that is cut off fades out from its edge, where a step would make a bright rim.
    fade = np.cos(np.pi / 2 * np.minimum(np.arange(1, margin + 1) / (0.35 * detectors + 1), 1)) ** 2
    gains, left, right = map(backend.from_host, (np.fft.rfft(kernel).real, fade[::-1], fade))

    def filtered(views: Array, out: Array) -> Array:
        lines = xp.reshape(views, (-1, detectors))
        padded = xp.concat([lines[:, :1] * left, lines, lines[:, -1:] * right], axis=1)
        return backend.copy(backend.convolve_rows(padded, gains)[:, :width], out)

    def apply(shape: Shape, views: Callable[[slice], Array]) -> Array:
        count, lines = shape[0], math.prod(shape[1:-1])
        step, flat = max(_BATCH // (lines * detectors), 1), backend.empty((count * lines * width,))
        batches = [slice(first, min(first + step, count)) for first in range(0, count, step)]
        parts = backend.split(flat, [((some.stop - some.start) * lines, width) for some in batches])
        parts = [filtered(views(some), out) for some, out in zip(batches, parts, strict=True)]
        return xp.reshape(backend.join(parts, flat), (*shape[:-1], width))

    return apply
