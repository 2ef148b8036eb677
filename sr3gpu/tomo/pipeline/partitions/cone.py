"""Cones, helices and laminography, whose rays cross slices."""

import contextlib
import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.backends.devices import to_device
from sr3gpu.tomo.checking.fit import row_of_a_cone
from sr3gpu.tomo.choosing.trial_data import TrialData, trial_slices
from sr3gpu.tomo.geometry import Geometry, PlanarGeometry, Resampling
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.sinograms import DamagedSinogram, Reader
from sr3gpu.tomo.pipeline import resources, threads
from sr3gpu.tomo.pipeline.decisions import Decisions
from sr3gpu.tomo.pipeline.partitions.base import Facts, Partition, Prepared, Solve
from sr3gpu.tomo.pipeline.partitions.cone_decisions import ConeDecisions, upright_beam, volume_beam
from sr3gpu.tomo.pipeline.partitions.cone_layout import ConeLayout
from sr3gpu.tomo.pipeline.recipe import Recipe
from sr3gpu.tomo.pipeline.resources import Memory
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.projection import ProjectionData, Projector, binned, moved_sideways
from sr3gpu.tomo.projection.fbp import require_fbp

VISIBLE_BLUR = 0.5  # rows: a ray that crosses fewer stays within its slice
# A slab's end slices also take up what the coarse volume misses of the slices beyond them.
_LEAST_HALO = 6
_GROUP = 16  # rows that are in hand at a time. It is a multiple of every coarsening
_FOR_TRIALS = 1.3  # times a solve's memory, as they keep their best result and a copy of the data


def fan_blur_rows(scan: Scan, rows: range) -> float:
    return scan.orbit.cone_blur_rows(rows) if scan.orbit.rows_are_sinograms else math.inf


class Cone(Partition):
    kind, decisions = "cone", ConeDecisions

    def __init__(self, scan: Scan, settings: Settings, recipe: Recipe, device: str = "cpu") -> None:
        super().__init__(scan, settings, recipe, device)
        beam = volume_beam(scan, settings, recipe.calibration)
        self._layout = ConeLayout(beam, recipe.domain, settings.slices, settings.method)
        beam.check_grid(self._layout.grid)
        self._center = recipe.calibration.center_at(scan.orbit.midplane_row)
        self.is_circular_orbit = bool(beam.circle())
        if self.blur_rows(settings.slices) > VISIBLE_BLUR or recipe.calibration.vertical_shifts:
            self.checked_after_fbp = set()
        orbit = scan.orbit
        self.findings = {"Beam": f"{orbit.describe()}, so rays are followed across slices"}
        row = None if orbit.is_calibrated else settings.unbinned(orbit.midplane_row)
        self.entries = {"cone": True, "center_row": row, "laminography": scan.contents.laminography}

    def aligned_geometry(self) -> Geometry:
        resampling = Resampling(self.row_geometry, self.scan.shape[1], self._center)
        beam = upright_beam(self.scan, self.recipe.calibration)
        return beam.changed(resampling=resampling) if self.calibrated.slope else beam

    def sample(self, found: Decisions, memory: Memory) -> TrialData:
        self.schedule(memory, str)  # so that a refusal comes before the trials
        layout, surveyed = self._layout, self.settings.surveyed(self.scan)
        beam, grid = layout.beam, layout.grid
        contrasts = found.contrasts(found.frames, beam.rows_for(surveyed, grid))
        thin = trial_slices(beam, grid, contrasts, surveyed)
        rows, slices = beam.reach(thin, layout.domain.slices, grid)
        factor = layout.coarsening(rows, slices, memory.for_a_cone(), _FOR_TRIALS)
        data = self.load(Slab(slices, [], rows, factor), self.prepared(self.read, rows))[0]
        data = self.recipe.preprocessing.without_metal(data)
        return TrialData([data], lambda: data, self.scan.slices, beam.aspect)

    def schedule(self, memory: Memory, say: Callable[[str], Any]) -> Schedule:
        layout, prior, budget = self._layout, self.recipe.prior, memory.for_a_cone()
        if self.settings.method == "fbp":
            require_fbp(layout.beam)
        halo = max(prior.halo(self.recipe.solver.strength) if prior else 0, _LEAST_HALO)
        found = layout.schedule(halo * (self.settings.method != "fbp"), budget)
        if extra := len(set(found.solved) - set(range(self.scan.slices))):
            say(f"Object is taller than the view, so {extra} more slices are solved for.")
        amounts = (resources.describe(layout.peak(found, device), device) for device in budget)
        how, count = "", len(layout.slabs(found, layout.wanted))
        if found.height < len(found.solved):
            how = f", in {count} slab{'s' * (count > 1)} of {found.height} slices"
        if found.coarsening > 1:
            how += f" after a first solve at 1/{found.coarsening} of the resolution"
        say(f"This needs about {' and '.join(amounts)}{how}.")
        return found

    def check(self, schedule: Schedule, memory: Memory) -> None:
        for device, budget in memory.capped().items():
            if (peak := self._layout.peak(schedule, device)) > budget:
                raise MemoryError(
                    f"this run's slabs need {resources.describe(peak, device)}, and it may now use "
                    f"{resources.describe(budget, device)}: allow more, or start again with "
                    "`overwrite=True`"
                )

    def slabs(self, schedule: Schedule, wanted: Collection[int]) -> list[Slab]:
        return self._layout.slabs(schedule, wanted)

    def load(self, slab: Slab, rows: Iterable[Prepared]) -> tuple[ProjectionData, Facts]:
        (beam, grid), rows = self._layout.part(slab), iter(rows)
        backend = backend_for(to_device(np.zeros(1, np.float32), self.device))
        data, weights, facts = backend.zeros(beam.data_shape(grid.shape)), None, Facts()
        height = min(slab.coarsening, len(slab.rows))
        for first in range(0, len(slab.rows), _GROUP):
            group = list(itertools.islice(rows, _GROUP))
            values, known = backend.zeros((2, len(data), len(group), self.geometry.detectors))
            facts |= {each.row: {"error": _reason(each)} for each in group}
            for each in self.usable(group):
                own = backend.xp.ones_like(each.sinogram) if each.weights is None else each.weights
                by = self._center - self.recipe.calibration.center_at(each.row)
                place, facts[each.row] = each.row - group[0].row, each.facts
                values[:, place], known[:, place] = moved_sideways(each.sinogram, own, by)
            known = None if (known == 1).all() else known
            values, known = binned(values, known, (height, slab.coarsening))
            part = np.s_[:, first // height : first // height + values.shape[1]]
            data[part] = values
            if known is not None:
                weights = backend.xp.ones_like(data) if weights is None else weights
                weights[part] = known
        if weights is not None and not weights.any():
            first, end = slab.rows.start, slab.rows.stop
            raise ValueError(f"rows {first}:{end} hold only NaN, zero or dark values")
        return ProjectionData(Projector(beam, *grid), data, weights), facts

    def run(
        self, solve: Solve, read: Reader, slabs: list[Slab], memory: Memory | None
    ) -> Iterator[Any]:
        """One slab at a time, with nothing read ahead, since each may fill the memory."""
        helpers = threads.helper_count(self.device, beside_a_solve=False)
        for slab in slabs:
            with contextlib.closing(self.prepared(read, slab.rows)) as rows:
                yield from threads.mapped(operator.call, solve(slab, rows), helpers, self.device)

    def project_outside(self, slab: Slab, schedule: Schedule, coarse: np.ndarray) -> Array:
        """The coarse volume's slices are interpolated to the slab's own thickness, so that the two
        meet exactly."""
        layout, factor = self._layout, schedule.coarsening
        seen = layout.beam.reach(slab.slices, schedule.solved, layout.grid)[1]
        places = (np.array(seen) - np.mean(schedule.solved)) / factor + (len(coarse) - 1) / 2
        volume = np.zeros((len(seen), *coarse.shape[1:]), np.float32)
        for image, index, place in zip(volume, seen, places.clip(0, len(coarse) - 1), strict=True):
            if index not in slab.slices:
                below, above = coarse[math.floor(place)], coarse[math.ceil(place)]
                image[:] = below + np.float32(place % 1) * (above - below)
        beam = layout.part(slab._replace(slices=seen))[0]
        beam = beam.changed(aspect=beam.aspect / factor)
        A = Projector(beam, volume.shape, factor * self.settings.pixel_size)
        return A @ to_device(volume, self.device)

    def predicted_row(self, data: ProjectionData, predicted: Array, place: int) -> Array:
        return row_of_a_cone(data.sinogram, predicted, place)

    def slice_geometry(self, index: int) -> PlanarGeometry:
        return self.geometry.changed(center=self._center, slope=0.0)

    def row_of(self, index: int) -> int:
        """Its own, or on a helix any to spare."""
        return index - (self._layout.grid.shape[0] - self._layout.beam.rows) // 2

    def blur_rows(self, rows: range) -> float:
        return fan_blur_rows(self.scan, rows)

    def describe_memory(self) -> str:
        whole = self._layout.bytes_for(range(self.scan.shape[1]), self.settings.slices, "cpu")
        return f"about {resources.describe(whole, 'cpu')} as one cone, and less in slabs"


def _reason(row: Prepared) -> str:
    """Why it cannot be used, if it cannot."""
    if isinstance(row, DamagedSinogram):
        return str(row.error) or type(row.error).__name__
    return "its values are far larger than its neighbours'"
