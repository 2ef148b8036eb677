"""Metal, whose rays are hardened, scattered and starved beyond mending.

As Kalender, Hebel and Ebersberger (1987) do, it is found in a filtered back-projection, its trace
in the data is left out, and it is put back into the image. Here the prior fills the trace in.
"""

from typing import NamedTuple

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.tomo.projection.fbp import fbp
from sr3gpu.tomo.tv.levels import Level

_ABOVE_STREAKS = 0.22  # of the densest metal, which its streaks stay below
_GRAZING = 0.02  # pixels of metal that a ray must cross to be part of the trace
_MOST_RAYS = 0.4  # of all, beyond which too few would be left


class Metal(NamedTuple):
    """Arrays of 0 and 1, over the image and over the data."""

    mask: Array
    trace: Array

    def restored(self, level: Level, x: Array, predicted: Array) -> Array:
        """With what the trace holds beyond the rest of the image."""
        return x + self.mask * _fbp(level, self.trace * (level.sinogram - predicted))


def _fbp(level: Level, data: Array) -> Array:
    return fbp(data, level.projector.geometry, *level.projector.grid)


def without_metal(
    level: Level, threshold: float | None, beyond: Array | None = None
) -> tuple[Level, Metal | None]:
    """With no weight on the rays through anything denser than that.

    `beyond` is the length of each ray in metal that lies outside the level's volume.
    """
    if threshold is None:
        return level, None
    A, backend = level.projector, backend_for(level.sinogram)
    xp, image = backend.xp, _fbp(level, level.sinogram)
    image = image * backend.from_host(A.geometry.field_of_view(A.grid).astype(np.float32))
    threshold = max(threshold, _ABOVE_STREAKS * float(xp.max(image)))
    mask = xp.astype(image > threshold, backend.dtype)
    if beyond is None and not bool(xp.any(mask > 0)):
        return level, None
    hits = (A @ mask if beyond is None else A @ mask + beyond) > _GRAZING * A.pixel_size
    # One more column each way takes in the blur of the metal's edge.
    padded = xp.concat([hits[..., :1], hits, hits[..., -1:]], axis=-1)
    trace = xp.astype(hits | padded[..., 2:] | padded[..., :-2], backend.dtype)
    if not 0 < float(xp.mean(trace)) < _MOST_RAYS:
        return level, None
    weights = 1 - trace if level.weights is None else level.weights * (1 - trace)
    return Level(A, level.sinogram, weights), Metal(mask, trace)
