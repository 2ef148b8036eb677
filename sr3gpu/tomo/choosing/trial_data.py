"""The part of a scan on which λ and the prior are tried."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sr3gpu.backends import to_host
from sr3gpu.tomo import representative
from sr3gpu.tomo.geometry import Grid, VectorGeometry
from sr3gpu.tomo.projection import ProjectionData

LEAST_HALOS = 3  # in a slab's height. With fewer, over two thirds of the work would go on them


class TrialData(NamedTuple):
    """Attributes:
    typical: Up to three representative slices, with the most typical first. If rays cross
        slices, it is one thin volume.
    neighbours: Loads a few consecutive slices around that one.
    slices, z_spacing: How many the whole has, and their distance in pixels.
    capacity: How many of them memory holds at once.
    """

    typical: list[ProjectionData]
    neighbours: Callable[[], ProjectionData]
    slices: int
    z_spacing: float
    capacity: float = math.inf

    @classmethod
    def of(cls, whole: ProjectionData, z_spacing: float) -> "TrialData":
        """For a sinogram or a stack in memory."""
        stack, A = whole.sinogram, whole.projector
        if stack.ndim == 2:
            return cls([whole], lambda: whole, 1, z_spacing)
        views, rows = representative.probes(stack.shape[0], range(stack.shape[1]))
        scores = representative.row_contrast(to_host(stack[views, :: rows.step, :]))
        contrasts, slices = dict(zip(rows, scores, strict=True)), range(A.in_shape[0])
        if isinstance(A.geometry, VectorGeometry):
            thin = whole.around(trial_slices(A.geometry, A.grid, contrasts, slices))
            return cls([thin], lambda: thin, len(slices), z_spacing)
        indices = representative.typical_rows(contrasts)
        around, typical = representative.around(indices[0], slices), map(whole.slices, indices)
        return cls(list(typical), lambda: whole.slices(around), len(slices), z_spacing)

    def shortage(self, halo: int) -> str | None:
        return slab_shortage(halo, self.slices, self.capacity, self.typical[0].projector.grid)


def slab_shortage(halo: int, slices: int, capacity: float, grid: Grid) -> str | None:
    """What to say if memory holds too few slices for a slab with that halo."""
    if capacity >= (least := min(LEAST_HALOS * halo, slices)):
        return None
    return f"memory holds {capacity} rows of {grid.shape[-1]}² pixels, and a slab needs {least}"


def trial_slices(
    geometry: VectorGeometry, grid: Grid, contrasts: dict[int, float], slices: range
) -> range:
    """A few of those slices, given the `row_contrast` of some rows. They have the object in them,
    and are as near the midplane as may be, where rays cross the fewest others."""
    row = representative.nearest(contrasts, geometry.midplane_row())
    seen = geometry.slices_for(range(row, row + 1), grid)
    return representative.around((seen.start + seen.stop) // 2, slices)
