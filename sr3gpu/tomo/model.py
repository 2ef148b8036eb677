"""The projector's `Model`, worked out from the geometry by the projection-slice theorem."""

import math
from functools import cache, partial

import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend
from sr3gpu.operators import Gradient, Model
from sr3gpu.tomo.fbp import prepared_fbp
from sr3gpu.tomo.geometry import Geometry, is_full_turn

# Across a ray, Joseph's triangle has a half-width of 0.71 to 1 pixel, by the view.
_TRIANGLE = 0.85
_FAINT = 1e-2  # the share of the mean weight below which a datum is mostly filled in


def projector_model(backend: Backend, geometry: Geometry, shape: Shape, pixel_size: float) -> Model:
    # The middle pixel's response is 0.75 at itself, and falls as 1/distance.
    unit = len(geometry.angles) * pixel_size**3 / geometry._pitch
    grid = backend, geometry, shape, pixel_size
    prepared = cache(partial(prepared_fbp, *grid))

    def guess(sinogram: Array, weights: Array | None) -> Array:
        return prepared()(sinogram if weights is None else _filled(backend, sinogram, weights))

    return Model(
        response=lambda: backend.from_host(_response(geometry, max(shape[-2:]), pixel_size)),
        largest=math.sqrt(unit * max(0.47 * math.sqrt(math.prod(shape[-2:])), 0.75)),
        typical=math.sqrt(unit * 0.75),
        guess=guess,
        trusted=partial(_field_of_view, *grid),
    )


def _response(geometry: Geometry, side: int, pixel_size: float) -> np.ndarray:
    """A wave along the detector is seen by every view within an angle of one wavelength over the
    image's width. So the response falls as 1/frequency, until each view stands alone."""
    folded = np.sort(geometry.angles % math.pi)
    views, twice = len(folded), np.r_[folded, folded + math.pi]
    counts = np.unique(np.geomspace(1, views, 12).round().astype(int))
    narrowest = np.array([np.min(twice[count - 1 :][:views] - folded) for count in counts])

    # In radians a pixel. Pixels finer than the detector alias several waves onto each of its own.
    scale, detectors = pixel_size / geometry._pitch, geometry.detectors
    aliases = math.tau * np.arange(-math.ceil(1 / scale), math.ceil(1 / scale) + 1)[:, None]
    waves = (
        np.abs(math.pi * np.maximum(np.arange(detectors) - 0.5, 0) / detectors + aliases) * scale
    )
    waves = np.minimum(waves, math.pi) if scale > 1 else waves  # the image holds none shorter
    seen_by = np.max(counts / (1 + narrowest * waves[..., None] * side / math.tau), axis=-1)
    blur = np.sinc(_TRIANGLE * waves / math.tau) ** 4
    if scale > 1:
        blur[[0, -1]] = 0
    return pixel_size**2 * scale * side * np.sum(seen_by * blur, axis=0)


def _filled(backend: Backend, sinogram: Array, weights: Array) -> Array:
    """Data of little weight replaced by a weighted mean of its surroundings, however far off."""
    xp, shape = backend.xp, tuple(sinogram.shape)
    laplacian = Gradient(shape)._bind(backend, "L").symbol
    assert laplacian is not None
    lengths = tuple(map(backend.fast_length, shape))
    blur = backend.cosine_filter(xp.exp(-xp.sqrt(laplacian(lengths))), shape)
    faint = _FAINT * xp.mean(weights)
    around = blur(weights * sinogram, backend.empty(shape)) / xp.maximum(
        blur(weights, backend.empty(shape)), _FAINT * faint
    )
    return xp.where(weights < faint, around, sinogram)


def _field_of_view(backend: Backend, geometry: Geometry, shape: Shape, pixel_size: float) -> Array:
    """The disc through which every line is measured, as far as the views go. That is the whole
    image if the axis misses the detector."""
    reaches = geometry._distances(np.array([-0.5, geometry.detectors - 0.5])) * [-1, 1]
    full_turn = is_full_turn(geometry.angles)
    radius = (max if full_turn else min)(reaches) / pixel_size if min(reaches) > 0 else math.inf
    offsets = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in shape[-2:]))
    y, x = (backend.from_host(offset**2) for offset in offsets)
    disc = backend.xp.astype(x + y <= max(float(radius), 1) ** 2, backend.dtype)
    return backend.copy(backend.xp.broadcast_to(disc, shape), backend.empty(shape))
