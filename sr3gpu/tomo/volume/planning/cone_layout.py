"""How a cone-beam volume is cut up to fit in memory.

Rays couple slices that are far apart, so slabs cannot simply be solved by themselves. Instead the
whole is first solved at a lower resolution. Each slab then subtracts from its data the projection
of that volume's other slices.
"""

import bisect
import math
from collections.abc import Collection

from sr3gpu.tomo.geometry import Grid, VectorGeometry, overlap
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.volume import resources
from sr3gpu.tomo.volume.planning.plan import Plan
from sr3gpu.tomo.volume.planning.settings import Settings
from sr3gpu.tomo.volume.planning.slabs import Slab, even_height, least_height, slabs

_COARSEST = 8  # beyond which the outside is too rough for a slab to be trusted
_FEWEST_PIXELS = 16  # across a coarse volume
_FOR_TRIALS = 1.3  # times a solve's memory, as they keep their best result and a copy of the data


class ConeLayout:
    """Slices are numbered as in the output, and those that are only solved for lie beyond its ends.

    Attributes:
        beam: The geometry of all the rows, once a rolled detector's are turned upright.
        grid: That of all the output's slices.
    """

    def __init__(self, scan: Scan, settings: Settings, plan: Plan) -> None:
        self._settings, self._plan = settings, plan
        found = plan.geometry(scan.geometry()).at_slice(scan.level_row)
        upright = found.rectified().changed(slope=0.0, vertical_shifts=found.vertical_shifts)
        beam, self.center = scan.cone(upright), found.center
        middle = beam.row_pitch * ((scan.shape[1] - 1) / 2 - scan.level_row)
        if scan.has_vectors:
            middle = (beam.heights().min() + beam.heights().max()) / 2
        beam = beam.raised(middle).of_views(settings.views)
        self.beam = beam.changed(aspect=beam.row_pitch / settings.pixel_size)
        self.grid = Grid((scan.slices, plan.grid, plan.grid), settings.pixel_size)
        self.beam.check_grid(self.grid)

    def part(self, rows: range, slices: range, factor: int = 1) -> tuple[VectorGeometry, Grid]:
        """The problem of those rows and slices, binned by that factor."""
        beam = self.beam.of_rows(rows).about_slices(slices, self.grid)
        shape = (math.ceil(n / factor) for n in (len(slices), *self.grid.shape[1:]))
        return beam.binned(min(factor, len(rows)), factor), Grid(
            tuple(shape), factor * self.grid[1]
        )

    def around(self, slices: range, occupied: range) -> tuple[range, range]:
        """The rows that see those slices, and the slices of the object that those rows see."""
        rows = self.beam.rows_for(slices, self.grid)
        seen = overlap(self.beam.slices_for(rows, self.grid), occupied)
        return rows, range(min(seen.start, slices.start), max(seen.stop, slices.stop))

    def slabs(self, finished: Collection[int] = (), height: int | None = None) -> list[Slab]:
        plan, wanted = self._plan, self._settings.slices
        solved, rows, height = range(*plan.solved), range(*plan.rows), height or plan.slab_height
        if height == len(solved):
            kept = [index for index in wanted if index not in finished]
            return [Slab(solved, kept, rows)] * bool(kept)
        covered = self._with_halo(solved)
        unwanted = {*finished, *(index for index in covered if index not in wanted)}
        return [
            slab._replace(crossing=overlap(self.beam.rows_for(slab.slices, self.grid), rows))
            for slab in slabs(covered, height, plan.halo, unwanted)
        ]

    def _with_halo(self, within: range) -> range:
        wanted, halo = self._settings.slices, self._plan.halo
        return overlap(range(wanted.start - halo, wanted.stop + halo), within)

    def bytes_for(self, rows: range, slices: range, device: str, factor: int = 1) -> int:
        sizes = len(slices), *self.grid.shape[1:]
        voxels = math.prod(math.ceil(n / factor) for n in sizes)
        rays = len(self.beam.angles) * math.ceil(len(rows) / factor) * self.beam.detectors // factor
        return resources.cone_bytes(voxels, rays, self._settings.method, device)

    def needed(self, device: str, height: int | None = None) -> int:
        """The most that a slab takes, with the coarse volume beside it."""
        plan, all_slabs = self._plan, self.slabs((), height)
        most = max(self.bytes_for(slab.rows, slab.slices, device) for slab in all_slabs)
        coarse = 4 * len(range(*plan.solved)) * plan.grid**2 // plan.coarsening**3
        return most + coarse * (plan.coarsening > 1)

    def peak(self, device: str) -> int:
        plan = self._plan
        whole = self.bytes_for(range(*plan.rows), range(*plan.solved), device, plan.coarsening)
        return max(self.needed(device), whole * (plan.coarsening > 1))

    def factor_for(self, rows: range, slices: range, room: dict[str, int], share: float = 1) -> int:
        """The least binning at which that problem fits in a share of the room on each device."""
        factor = 1
        while not all(self.bytes_for(rows, slices, d, factor) <= share * room[d] for d in room):
            if 2 * factor > min(_COARSEST, self._plan.grid // _FEWEST_PIXELS):
                raise resources.cone_shortage(
                    {d: int(self.bytes_for(rows, slices, d, factor) / share) for d in room}, room
                )
            factor *= 2
        return factor

    def factor_for_trials(self, rows: range, slices: range, room: dict[str, int]) -> int:
        return self.factor_for(rows, slices, room, 1 / _FOR_TRIALS)

    def fit_into(self, room: dict[str, int], occupied: range) -> None:
        """Fills in the plan, whose halo is known, for an object in those slices."""
        plan, is_fbp = self._plan, self._settings.method == "fbp"
        covered = self._with_halo(occupied)
        rows, solved = self.around(covered, covered if is_fbp else occupied)
        plan.rows, plan.solved = [rows.start, rows.stop], [solved.start, solved.stop]
        plan.slab_height, plan.coarsening = len(solved), 1

        def is_too_tall(height: int) -> bool:
            return any(self.needed(device, height) > free for device, free in room.items())

        if not is_too_tall(len(solved)):
            return
        plan.coarsening = 1 if is_fbp else self.factor_for(rows, solved, room)
        least = max(least_height(plan.halo, len(covered)), 1)
        heights = range(least, min(len(covered) + 1, len(solved)))
        if not (count := bisect.bisect(heights, False, key=is_too_tall)):
            raise resources.cone_shortage({d: self.needed(d, least) for d in room}, room)
        plan.slab_height = even_height(len(covered), heights[count - 1], plan.halo)
