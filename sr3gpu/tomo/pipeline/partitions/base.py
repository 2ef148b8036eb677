"""What the rest of the pipeline may ask of a partition, and what both have in common."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Hashable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.devices import Fetch, fetch
from sr3gpu.tomo.checking.fit import Fit, judge, measure, rough_fit
from sr3gpu.tomo.choosing.trial_data import TrialData
from sr3gpu.tomo.corrections.preprocessing import Corrected, can_be_joined
from sr3gpu.tomo.geometry import Geometry, PlanarGeometry
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.paganin import hidden_noise
from sr3gpu.tomo.io.sinograms import DamagedSinogram, Reader, StoredSinogram, read_sinograms
from sr3gpu.tomo.pipeline import resources, threads
from sr3gpu.tomo.pipeline.decisions import Decisions
from sr3gpu.tomo.pipeline.recipe import Recipe
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.projection import ProjectionData

_FBP_CHECKS = 3  # slices whose fit is checked, since for FBP that takes a solve of its own

Prepared = Corrected | DamagedSinogram
Facts = dict[int, dict[str, Any]]  # of each row, for the report, or its "error"
Solve = Callable[..., Iterable[Callable[[], Any]]]  # as `Executor.solve_slab`


class Partition(ABC):
    """A scan under a recipe, on a device.

    Attributes:
        kind: Its name in a stored recipe.
        calibrated, row_geometry: The geometry of the detector's rows, and that for reading them.
        geometry: That of the sinograms which come of it, in the views in use.
        findings, warning, entries: What it has to say to the user, and in the report.
    """

    kind: ClassVar[str]
    decisions: ClassVar[type[Decisions]] = Decisions
    findings: dict[str, str]
    entries: dict[str, Any]
    warning: str | None = None
    is_circular_orbit = True

    def __init__(self, scan: Scan, settings: Settings, recipe: Recipe, device: str = "cpu") -> None:
        self._steps = steps = recipe.preprocessing.for_every(settings.every)
        self.scan = scan.with_flats(steps.outliers).with_phase(steps.phase)
        self.settings, self.recipe, self.device = settings, recipe, device
        self.calibrated = recipe.calibration.applied(scan.geometry())
        self.row_geometry = self.decisions.row_geometry(self.calibrated)
        self.geometry = self.calibrated.rectified().of_views(settings.views)
        self._noise = steps.reference_rms, hidden_noise(scan.shape, steps.phase, scan.aspect)
        self.rows_to_read = resources.rows_to_read(self.scan, settings)
        places = np.linspace(0, len(settings.slices) - 1, 2 * _FBP_CHECKS + 1)[1::2]
        self.checked_after_fbp = {settings.slices[round(place)] for place in places}

    def on(self, device: str, scan: Scan | None) -> Self:
        """For a worker, which may be sent rows instead of the scan."""
        found = copy.copy(self)
        vars(found).update(device=device, scan=scan)
        return found

    def read(self, rows: list[int]) -> list[StoredSinogram | DamagedSinogram]:
        return read_sinograms(self.scan, self.row_geometry, rows, self.settings.views, self.device)

    def correct(self, stored: StoredSinogram | DamagedSinogram) -> Prepared:
        """Bad data fails its own slice alone."""
        if isinstance(stored, DamagedSinogram):
            return stored
        try:
            found = self._steps(*stored.converted(self.device), self.geometry.at_slice(stored.row))
        except (ValueError, FloatingPointError) as error:
            return DamagedSinogram(stored.row, error)
        weights, every = None if found.is_even else found.weights, self.settings.every
        bad_views = tuple(view * every for view in found.bad_views)
        return found._replace(row=stored.row, weights=weights, bad_views=bad_views)

    def prepared(
        self, read: Reader, rows: Iterable[int], beside_a_solve: bool = False
    ) -> Generator[Prepared, None, None]:
        """Each is read and corrected a little early. Reads begin where a file's chunks do."""
        groups = itertools.groupby(rows, lambda row: row // self.rows_to_read)
        reads = threads.mapped(read, (list(group) for _, group in groups), 1, self.device)
        count = threads.helper_count(self.device, beside_a_solve)
        stored = itertools.chain.from_iterable(reads)
        return threads.mapped(self.correct, stored, count, self.device)

    def usable(self, rows: Sequence[Prepared]) -> list[Corrected]:
        """Those of some neighbours that can be solved together."""
        ready = [each for each in rows if isinstance(each, Corrected)]
        verdicts = can_be_joined([each.rms for each in ready], self._steps.reference_rms)
        return list(itertools.compress(ready, verdicts))

    def fit(
        self, data: ProjectionData, predicted: Array | None, place: int, index: int
    ) -> Callable[[], Fit] | None:
        """Of the row in that place, measured at once and judged when it is called. With nothing
        predicted, it is that of a quick solve, in a few slices."""
        (values, weights), beam = data.row(place), self.slice_geometry(index)
        if predicted is not None:
            predicted = self.predicted_row(data, predicted, place)
            measures = Fetch(*measure(values, predicted, weights, *self._noise))
            return lambda: judge(measures(), beam.center, self.is_circular_orbit)
        if index not in self.checked_after_fbp:
            return None
        values, *known = fetch(*(each.copy() for each in (values, weights) if each is not None))
        return lambda: rough_fit(values, known[0] if known else None, beam, *self._noise)

    def predicted_row(self, data: ProjectionData, predicted: Array, place: int) -> Array:
        return predicted if predicted.ndim == 2 else predicted[:, place]

    def slice_geometry(self, index: int) -> PlanarGeometry:
        """That of a loaded row, taken for a sinogram."""
        return self.geometry.at_slice(index)

    def row_of(self, index: int) -> int:
        """That whose facts and fit a slice reports."""
        return index

    def blur_rows(self, rows: range) -> float:
        """How far those rows are from being sinograms."""
        return 0.0

    def rays_of(self, slab: Slab) -> Hashable:
        """The same for slabs that can share a projector's workspace, or None if none can."""
        return None

    def project_outside(self, slab: Slab, schedule: Schedule, coarse: np.ndarray) -> Array:
        raise NotImplementedError("only rays that cross slices leave their slab")

    def tasks(self, schedule: Schedule, slabs: list[Slab], workers: int) -> list[list[Slab]]:
        return [[slab] for slab in slabs]

    def gpu_bytes(self, schedule: Schedule) -> int:
        """To reserve at the start."""
        return 0

    @abstractmethod
    def aligned_geometry(self) -> Geometry: ...

    @abstractmethod
    def sample(self, found: Decisions, memory: resources.Memory) -> TrialData: ...

    @abstractmethod
    def schedule(self, memory: resources.Memory, say: Callable[[str], Any]) -> Schedule: ...

    @abstractmethod
    def check(self, schedule: Schedule, memory: resources.Memory) -> None:
        """For a run that goes on where there may be less memory than it began with."""

    @abstractmethod
    def slabs(self, schedule: Schedule, wanted: Collection[int]) -> list[Slab]: ...

    @abstractmethod
    def load(self, slab: Slab, rows: Iterable[Prepared]) -> tuple[ProjectionData, Facts]:
        """A row that is not usable has no weight, so the prior alone bridges it."""

    @abstractmethod
    def run(
        self, solve: Solve, read: Reader, slabs: list[Slab], memory: resources.Memory | None
    ) -> Iterator[Any]:
        """Feeds each slab's rows to `solve`, and finishes its slices. Given the memory, it may
        solve several at once."""

    @abstractmethod
    def describe_memory(self) -> str: ...
