"""Metal, whose rays are hardened, scattered and starved beyond mending.

As Kalender, Hebel and Ebersberger (1987) do, it is found in a filtered back-projection, its trace
in the data is left out, and it is put back into the image. Here the prior fills the trace in.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.tomo.corrections.base import Correction, Evidence
from sr3gpu.tomo.corrections.starved import usual_path
from sr3gpu.tomo.projection import ProjectionData
from sr3gpu.tomo.projection.fbp import fbp
from sr3gpu.tomo.statistics import median_of_five

_DENSER = 5  # times the rest of the object, that counts as metal
# And what its peak must be: less if it takes that line integral, and so all but 3% of the photons.
_CLEARLY, _IF_OPAQUE, _OPAQUE = 20, 8, 3.5
_ABOVE_STREAKS = 0.22  # of the densest metal, which its streaks stay below
_GRAZING = 0.02  # pixels of metal that a ray must cross to be part of the trace
_MOST_RAYS = 0.4  # of all, beyond which too few would be left


class Trace(NamedTuple):
    """Arrays of 0 and 1, over the image and over the data."""

    voxels: Array
    rays: Array

    def restored(self, data: ProjectionData, x: Array, predicted: Array) -> Array:
        """With what those rays hold beyond the rest of the image."""
        A = data.projector
        return x + self.voxels * fbp(self.rays * (data.sinogram - predicted), A.geometry, *A.grid)


@dataclass(frozen=True)
class Metal(Correction):
    """Whatever attenuates more than the `threshold`. It acts in a solve, and not on a row."""

    kind = "metal"
    threshold: float

    @classmethod
    def find(cls, evidence: Evidence, rule: str, earlier: Collection[str]) -> Self | None:
        if rule == "off" or not evidence.is_circular_orbit or not (dense := evidence.densest()):
            return None
        sinogram, beam = dense.stack[:, 0], evidence.geometry.at_slice(dense.slices[0])
        usual, side = usual_path(sinogram), min(beam.detectors, beam.source_distance / beam.pitch)
        width = np.mean(np.count_nonzero(sinogram > usual / 4, axis=1)) * beam.pitch
        body, image = usual / width * 4 / np.pi, fbp(sinogram, beam.changed(slope=0.0), int(side))
        least = _IF_OPAQUE if np.max(median_of_five(sinogram)) > _OPAQUE else _CLEARLY
        return cls(float(_DENSER * body)) if np.max(median_of_five(image)) > least * body else None

    def finding(self) -> tuple[str, str]:
        return "Metal", "stops some rays, which are left out (`metal='off'` overrules this)"

    def masked(
        self, data: ProjectionData, beyond: Array | None = None
    ) -> tuple[ProjectionData, Trace | None]:
        """With no weight on its rays. `beyond` is their length in metal outside the volume."""
        A, backend = data.projector, backend_for(data.sinogram)
        xp, image = backend.xp, fbp(data.sinogram, A.geometry, *A.grid)
        image = image * backend.from_host(A.geometry.field_of_view(A.grid).astype(np.float32))
        threshold = max(self.threshold, _ABOVE_STREAKS * float(xp.max(image)))
        mask = xp.astype(image > threshold, backend.dtype)
        if beyond is None and not bool(xp.any(mask > 0)):
            return data, None
        hits = (A @ mask if beyond is None else A @ mask + beyond) > _GRAZING * A.pixel_size
        # One more column each way takes in the blur of the metal's edge.
        padded = xp.concat([hits[..., :1], hits, hits[..., -1:]], axis=-1)
        rays = xp.astype(hits | padded[..., 2:] | padded[..., :-2], backend.dtype)
        if not 0 < float(xp.mean(rays)) < _MOST_RAYS:
            return data, None
        weights = 1 - rays if data.weights is None else data.weights * (1 - rays)
        return replace(data, weights=weights), Trace(mask, rays)
