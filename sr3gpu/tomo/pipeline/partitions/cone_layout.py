"""How a cone-beam volume is cut up to fit in memory.

Rays couple slices that are far apart, so slabs cannot simply be solved by themselves. Instead the
whole is first solved at a lower resolution. Each slab then subtracts from its data the projection
of that volume's other slices.
"""

import bisect
import math
from collections.abc import Collection
from dataclasses import dataclass

from sr3gpu.tomo.choosing.trial_data import LEAST_HALOS
from sr3gpu.tomo.geometry import Domain, Grid, VectorGeometry, overlap
from sr3gpu.tomo.pipeline import resources
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab, even_height

_COARSEST = 8  # beyond which the outside is too rough for a slab to be trusted
_FEWEST_PIXELS = 16  # across a coarse volume


@dataclass(frozen=True)
class ConeLayout:
    """Slices are numbered as in the output, and any others lie beyond its ends."""

    beam: VectorGeometry
    domain: Domain
    wanted: range
    method: str

    @property
    def grid(self) -> Grid:
        """That of all the output's slices, with their padding."""
        (count, *_), pixel_size = self.domain.saved
        return Grid((count, *self.domain.solved.shape[1:]), pixel_size)

    def part(self, slab: Slab) -> tuple[VectorGeometry, Grid]:
        factor, (shape, pixel_size) = slab.coarsening, self.grid
        beam = self.beam.of_rows(slab.rows).about_slices(slab.slices, self.grid)
        shape = tuple(math.ceil(n / factor) for n in (len(slab.slices), *shape[1:]))
        return beam.binned(min(factor, len(slab.rows)), factor), Grid(shape, factor * pixel_size)

    def slabs(self, schedule: Schedule, wanted: Collection[int]) -> list[Slab]:
        is_whole = schedule.height == len(schedule.solved)
        covered = schedule.solved if is_whole else self._with_halo(schedule.halo, schedule.solved)
        slabs, seeing = schedule.slabs(covered, wanted), self.beam.rows_for
        return [s._replace(rows=overlap(seeing(s.slices, self.grid), schedule.rows)) for s in slabs]

    def _with_halo(self, halo: int, within: range) -> range:
        return overlap(range(self.wanted.start - halo, self.wanted.stop + halo), within)

    def bytes_for(self, rows: range, slices: range, device: str, factor: int = 1) -> int:
        voxels = math.prod(math.ceil(n / factor) for n in (len(slices), *self.grid.shape[1:]))
        rays = len(self.beam.angles) * math.ceil(len(rows) / factor) * self.beam.detectors // factor
        return resources.cone_bytes(voxels, rays, self.method, device)

    def _slab_bytes(self, schedule: Schedule, device: str) -> int:
        """The most that a slab takes, with the coarse volume beside it."""
        slabs = self.slabs(schedule, self.wanted)
        most = max(self.bytes_for(slab.rows, slab.slices, device) for slab in slabs)
        coarse = 4 * len(schedule.solved) * self.domain.padded_size**2 // schedule.coarsening**3
        return most + coarse * (schedule.coarsening > 1)

    def peak(self, schedule: Schedule, device: str) -> int:
        whole = self.bytes_for(schedule.rows, schedule.solved, device, schedule.coarsening)
        return max(self._slab_bytes(schedule, device), whole * (schedule.coarsening > 1))

    def coarsening(
        self, rows: range, slices: range, budget: dict[str, int], margin: float = 1
    ) -> int:
        """The least at which that problem, times a margin, fits the budget of each device."""
        factor = 1
        while True:
            needed = {d: int(margin * self.bytes_for(rows, slices, d, factor)) for d in budget}
            if all(needed[device] <= budget[device] for device in budget):
                return factor
            if (factor := 2 * factor) > min(_COARSEST, self.domain.padded_size // _FEWEST_PIXELS):
                raise resources.cone_shortage(needed, budget)

    def schedule(self, halo: int, budget: dict[str, int]) -> Schedule:
        is_fbp, covered = self.method == "fbp", self._with_halo(halo, self.domain.slices)
        occupied = covered if is_fbp else self.domain.slices
        rows, solved = self.beam.reach(covered, occupied, self.grid)
        found = Schedule(solved, rows, len(solved), halo)

        def needed(height: int) -> dict[str, int]:
            return {each: self._slab_bytes(found._replace(height=height), each) for each in budget}

        def is_too_tall(height: int) -> bool:
            return any(size > budget[device] for device, size in needed(height).items())

        if not is_too_tall(len(solved)):
            return found
        found = found._replace(coarsening=1 if is_fbp else self.coarsening(rows, solved, budget))
        least = max(min(LEAST_HALOS * halo, len(covered)), 1)
        heights = range(least, min(len(covered) + 1, len(solved)))
        if not (count := bisect.bisect(heights, False, key=is_too_tall)):
            raise resources.cone_shortage(needed(least), budget)
        return found._replace(height=even_height(len(covered), heights[count - 1], halo))
