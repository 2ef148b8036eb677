"""Parallel and fan beams, in which each slice has a sinogram of its own."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Generator, Hashable, Iterable, Iterator
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from sr3gpu.tomo import representative
from sr3gpu.tomo.choosing.trial_data import TrialData, slab_shortage
from sr3gpu.tomo.geometry import Geometry, Resampling
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.sinograms import DamagedSinogram, Reader
from sr3gpu.tomo.pipeline import resources, threads
from sr3gpu.tomo.pipeline.decisions import Decisions
from sr3gpu.tomo.pipeline.partitions.base import Facts, Partition, Prepared, Solve
from sr3gpu.tomo.pipeline.recipe import Recipe
from sr3gpu.tomo.pipeline.resources import Memory
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab, height_for
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.projection import ProjectionData, Projector

_SLABS_IN_A_TASK = 4  # at most, as their slices come back together


class Rows(Partition):
    kind = "rows"

    def __init__(self, scan: Scan, settings: Settings, recipe: Recipe, device: str = "cpu") -> None:
        super().__init__(scan, settings, recipe, device)
        self.findings, self.warning = {}, scan.orbit.warning_for_fans(settings.slices)
        self.entries = {"cone": False, "center_row": None, "laminography": 0.0}
        self._size = recipe.domain.padded_size

    def aligned_geometry(self) -> Geometry:
        found, resampling = self.calibrated, Resampling(self.calibrated, self.scan.shape[1], None)
        is_aligned = not found.slope and found.vertical_shifts is None
        return found if is_aligned else found.rectified().changed(resampling=resampling)

    def sample(self, found: Decisions, memory: Memory) -> TrialData:
        def loaded(slices: range) -> ProjectionData:
            data = self.load(Slab(slices, [], slices), map(self.correct, self.read([*slices])))[0]
            return self.recipe.preprocessing.without_metal(data)

        indices, settings = found.look[1].slices, self.settings
        typical = [loaded(range(index, index + 1)) for index in indices]
        neighbours = partial(loaded, representative.around(indices[0], found.rows))
        # One row alone cannot show whether its neighbours help.
        count = 1 if len(found.rows) == 1 and settings.across_slices == "auto" else self.scan.slices
        z_spacing = self.scan.row_pitch / settings.pixel_size
        return TrialData(typical, neighbours, count, z_spacing, self._capacity(memory))

    def _capacity(self, memory: Memory) -> int:
        every_slice = self.settings.for_slices(range(self.scan.slices))
        return resources.slab_capacity(self.scan, every_slice, self._size, memory.capped())

    def schedule(self, memory: Memory, say: Callable[[str], Any]) -> Schedule:
        """The slabs are those of the whole volume, so that a slice alone comes out the same."""
        prior, everything = self.recipe.prior, range(self.scan.slices)
        if prior is None or not (halo := prior.halo(self.recipe.solver.strength)):
            return Schedule(self.settings.slices, self.settings.slices)
        capacity, grid = self._capacity(memory), self.recipe.domain.solved
        if shortage := slab_shortage(halo, len(everything), capacity, grid):
            raise MemoryError(f"{shortage}: use `bin`, or `across_slices='off'`")
        return Schedule(everything, everything, height_for(halo, len(everything), capacity), halo)

    def check(self, schedule: Schedule, memory: Memory) -> None:
        resources.check_slab(schedule.height, self._capacity(memory))

    def slabs(self, schedule: Schedule, wanted: Collection[int]) -> list[Slab]:
        return schedule.slabs(schedule.solved, wanted)

    def load(self, slab: Slab, rows: Iterable[Prepared]) -> tuple[ProjectionData, Facts]:
        if not (usable := self.usable(rows := list(rows))):
            raise next(each.error for each in rows if isinstance(each, DamagedSinogram))
        size, facts = self._size, {each.row: each.facts for each in usable}
        beam = self.slice_geometry(slab.slices.start)
        beam = beam.changed(use_fourier_projector=self.recipe.solver.use_fourier_projector)
        shape = (len(rows), size, size) if len(rows) > 1 else size
        A = Projector(beam, shape, self.settings.pixel_size)
        xp = array_namespace(usable[0].sinogram)
        if len(rows) == 1:
            return ProjectionData(A, usable[0].sinogram, usable[0].weights), facts
        is_even = len(usable) == len(rows) and all(each.weights is None for each in usable)
        data = xp.zeros(A.out_shape, dtype=xp.float32)
        weights = None if is_even else xp.zeros_like(data)
        for each in usable:
            data[:, place := each.row - slab.rows.start] = each.sinogram
            if weights is not None:
                weights[:, place] = 1 if each.weights is None else each.weights
        return ProjectionData(A, data, weights), facts

    def rays_of(self, slab: Slab) -> Hashable:
        return self.recipe.calibration.center_at(slab.slices.start), len(slab.slices)

    def run(
        self, solve: Solve, read: Reader, slabs: list[Slab], memory: Memory | None
    ) -> Iterator[Any]:
        height, settings, at_once = max(len(slab.slices) for slab in slabs), self.settings, 1
        if len(settings.slices) > 1:  # which have a progress bar of their own
            solve = partial(solve, progress=False)
        if height == 1 and memory:  # as a slab's loops are long enough to share among all threads
            size = resources.slice_bytes(self.scan, settings, self._size, self.device)
            at_once = min(resources.slices_at_once(size, self.device, memory), len(slabs))
        return threads.overlapped(solve, self._fed(read, slabs), at_once, height, self.device)

    def _fed(self, read: Reader, slabs: list[Slab]) -> Generator[Any, None, None]:
        """Each slab with its rows, which are read once. One that cannot join is solved alone."""
        needed, rows = sorted({row for slab in slabs for row in slab.rows}), list[Prepared]()
        with contextlib.closing(self.prepared(read, needed, beside_a_solve=True)) as prepared:
            for slab in slabs:
                shared = [each for each in rows if each.row in slab.rows]
                rows = [*shared, *itertools.islice(prepared, len(slab.rows) - len(shared))]
                joined = {each.row for each in self.usable(rows)}
                if kept := [index for index in slab.kept if index in joined]:
                    yield slab._replace(kept=kept), rows
                for each in (each for each in rows if each.row in {*slab.kept} - joined):
                    yield Slab(alone := range(each.row, each.row + 1), [each.row], alone), [each]

    def tasks(self, schedule: Schedule, slabs: list[Slab], workers: int) -> list[list[Slab]]:
        # A task is lost with its worker, and all workers should finish together.
        share = max(len(slabs) // (8 * workers), self.scan.rows_per_chunk // 8)
        height = max(1, min(self.rows_to_read, share))
        if schedule.height > 1:  # a task reads and checks one slab while it solves another
            count = min(max(len(slabs) // (2 * workers), 1), _SLABS_IN_A_TASK)
            height = count * (schedule.height - 2 * schedule.halo) if count > 1 else 1
        groups = itertools.groupby(slabs, lambda slab: slab.slices.start // height)
        return [list(group) for _, group in groups]

    def gpu_bytes(self, schedule: Schedule) -> int:
        """A solve, and the rows that wait for theirs."""
        settings, size = self.settings.for_slices(schedule.solved), self._size
        one = resources.slice_bytes(self.scan, settings, size, "cuda", schedule.height > 1)
        return schedule.height * one + resources.waiting_bytes(self.scan, settings, "cuda")

    def describe_memory(self) -> str:
        size = resources.slice_bytes(self.scan, self.settings, self._size, "cpu")
        return f"up to {size / 2**30:.2f} GiB for each slice in progress"
