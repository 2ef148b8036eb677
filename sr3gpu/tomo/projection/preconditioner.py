"""The projector's `RampPreconditioner`, from the geometry by the projection-slice theorem."""

import math
from functools import cache, partial

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import Backend
from sr3gpu.operators import Gradient, RampPreconditioner
from sr3gpu.tomo.geometry import Geometry, Grid, VectorGeometry
from sr3gpu.tomo.projection.fbp import has_fbp, prepared_fbp

# Across a ray, Joseph's triangle has a half-width of 0.71 to 1 pixel, by the view.
_TRIANGLE = 0.85
_FAINT = 1e-2  # the share of the mean weight below which a datum is mostly filled in
_LARGE, _PARTS = 2**20, 8  # entries of a stack, and the parts in which it is then filled in


def ramp_preconditioner(backend: Backend, geometry: Geometry, grid: Grid) -> RampPreconditioner:
    shape, pixel_size = grid
    # The middle pixel's response is 0.75 at itself, and falls as 1/distance.
    unit, row, gain = len(geometry.angles) * pixel_size**3 / geometry.pitch, geometry, 1.0
    if isinstance(geometry, VectorGeometry):
        # On a helix only some of the views see a slice, and each may see it in several rows.
        heights, half = geometry.heights(), geometry.rows * geometry.row_pitch / 2
        row = geometry.of_views(np.abs(heights - np.sort(heights)[len(heights) // 2]) <= half)
        gain = geometry.aspect * pixel_size / geometry.row_pitch
        unit *= min(gain, gain**2) * len(row.angles) / len(heights)
    prepared = cache(partial(prepared_fbp, backend, geometry, grid))

    def guess(data: Array, weights: Array | None) -> Array:
        if not has_fbp(geometry):  # the first step is then much the same
            return backend.zeros(shape)
        return prepared()(data if weights is None else _filled_in_parts(backend, data, weights))

    def trusted() -> Array:
        mask = backend.from_host(geometry.field_of_view(grid))
        return backend.copy(backend.xp.broadcast_to(mask, shape), backend.empty(shape))

    return RampPreconditioner(
        response=lambda: backend.from_host(gain * _response(row, max(shape[-2:]), pixel_size)),
        largest=math.sqrt(unit * max(0.47 * math.sqrt(math.prod(shape[-2:])), 0.75)),
        typical=math.sqrt(unit * 0.75),
        guess=guess,
        trusted=trusted,
        has_gaps=geometry.crosses_slices,
    )


def _response(geometry: Geometry, side: int, pixel_size: float) -> np.ndarray:
    """A wave along the detector is seen by every view within an angle of one wavelength over the
    image's width. So the response falls as 1/frequency, until each view stands alone."""
    folded = np.sort(geometry.angles % math.pi)
    views, twice = len(folded), np.r_[folded, folded + math.pi]
    counts = np.unique(np.geomspace(1, views, 12).round().astype(int))
    narrowest = np.array([np.min(twice[count - 1 :][:views] - folded) for count in counts])

    # In radians a pixel. Pixels finer than the detector alias several waves onto each of its own.
    scale, detectors = pixel_size / geometry.pitch, geometry.detectors
    aliases = math.tau * np.arange(-math.ceil(1 / scale), math.ceil(1 / scale) + 1)[:, None]
    waves = math.pi * np.maximum(np.arange(detectors) - 0.5, 0) / detectors
    waves = np.abs(waves + aliases) * scale
    waves = np.minimum(waves, math.pi) if scale > 1 else waves  # the image holds none shorter
    seen_by = np.max(counts / (1 + narrowest * waves[..., None] * side / math.tau), axis=-1)
    blur = np.sinc(_TRIANGLE * waves / math.tau) ** 4
    if scale > 1:
        blur[[0, -1]] = 0
    return pixel_size**2 * scale * side * np.sum(seen_by * blur, axis=0)


def _filled_in_parts(backend: Backend, data: Array, weights: Array) -> Array:
    """The workspace of `_filled` is several times its data."""
    if data.ndim == 2 or math.prod(data.shape) < _LARGE:
        return _filled(backend, data, weights)
    step = -(-(rows := data.shape[1]) // _PARTS)
    parts = (slice(first, min(first + step, rows)) for first in range(0, rows, step))
    cuts = ([backend.contiguous(a[:, part, :]) for a in (data, weights)] for part in parts)
    return backend.xp.concat([_filled(backend, *cut) for cut in cuts], axis=1)


def _filled(backend: Backend, sinogram: Array, weights: Array) -> Array:
    """Data of little weight replaced by a weighted mean of its surroundings, however far off."""
    xp, shape = backend.xp, tuple(sinogram.shape)
    laplacian = Gradient(shape).bound_to(backend, "L").symbol
    assert laplacian is not None
    lengths = tuple(map(backend.fast_length, shape))
    blur = backend.cosine_filter(xp.exp(-xp.sqrt(laplacian(lengths))), shape)
    faint = _FAINT * xp.mean(weights) + xp.finfo(backend.dtype).smallest_normal / _FAINT
    totals = xp.maximum(blur(weights, backend.empty(shape)), _FAINT * faint)
    around = blur(weights * sinogram, backend.empty(shape)) / totals
    return xp.where(weights < faint, around, sinogram)
