"""What the rest of the pipeline may ask of a partition, and what both have in common."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends.devices import Fetch
from sr3gpu.tomo.checking.fit import Fit, judge, measure
from sr3gpu.tomo.choosing.trial_data import TrialData
from sr3gpu.tomo.corrections.metal import Metal
from sr3gpu.tomo.corrections.preprocessing import can_be_joined
from sr3gpu.tomo.geometry import Geometry, PlanarGeometry
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.paganin import hidden_noise
from sr3gpu.tomo.io.sinograms import DamagedSinogram, Reader, StoredSinogram, read_sinograms
from sr3gpu.tomo.pipeline import resources, threads
from sr3gpu.tomo.pipeline.decisions import Decisions
from sr3gpu.tomo.pipeline.recipe import Recipe
from sr3gpu.tomo.pipeline.resources import Memory
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.projection.data import ProjectionData

NOTHING_MASKED = {"masked": 0, "zingers": 0, "bad_views": []}
_FBP_CHECKS = 3  # slices whose fit is checked, since for FBP that takes a solve of its own


class CorrectedSinogram(NamedTuple):
    """On the device. Weights that are all 1 are left out."""

    row: int
    values: Array
    weights: Array | None
    rms: float
    facts: dict[str, Any]


Prepared = CorrectedSinogram | DamagedSinogram
Facts = dict[int, dict[str, Any]]
"""Those of each row, for the report. One that could not be used has an "error"."""


class Partition(ABC):
    """A scan under a recipe, on a device.

    Attributes:
        kind: Its name in a stored recipe.
        decisions: Makes those of the survey.
        calibrated, row_geometry: The geometry of the detector's rows, and that for reading them.
        geometry: That of the sinograms which come of it, in the views in use.
    """

    kind: ClassVar[str]
    decisions: ClassVar[type[Decisions]] = Decisions
    is_circular_orbit = True

    def __init__(self, scan: Scan, settings: Settings, recipe: Recipe, device: str = "cpu") -> None:
        steps = recipe.preprocessing
        self.scan = scan.with_flats(steps.outliers).with_phase(steps.phase)
        self.settings, self.recipe, self.device = settings, recipe, device
        self.calibrated = found = recipe.calibration.applied(scan.geometry())
        self.row_geometry, self._steps = (
            self.decisions.row_geometry(found),
            steps.for_every(settings.every),
        )
        self.geometry = found.rectified().of_views(settings.views)
        self.hidden_noise = hidden_noise(scan.shape, steps.phase, scan.aspect)
        self.rows_to_read = resources.rows_to_read(self.scan, settings)
        places = np.linspace(0, len(settings.slices) - 1, 2 * _FBP_CHECKS + 1)[1::2]
        self.checked_after_fbp = {settings.slices[round(place)] for place in places}

    def detached(self, device: str) -> Self:
        """For a worker, which is sent the scan or its rows apart."""
        found = copy.copy(self)
        vars(found).update(scan=None, device=device)
        return found

    def reader(self, scan: Scan, device: str) -> Reader:
        options: dict[str, Any] = {"views": self.settings.views, "device": device}
        return partial(read_sinograms, scan, self.row_geometry, **options)

    @property
    def read(self) -> Reader:
        return self.reader(self.scan, self.device)

    def correct(self, stored: StoredSinogram | DamagedSinogram) -> Prepared:
        """Bad data fails its own slice alone."""
        if isinstance(stored, DamagedSinogram):
            return stored
        try:
            found = self._steps(*stored.converted(self.device), self.geometry.at_slice(stored.row))
        except (ValueError, FloatingPointError) as error:
            return DamagedSinogram(stored.row, error)
        bad_views = [view * self.settings.every for view in found.bad_views]
        facts = {"masked": found.masked, "zingers": found.zingers, "bad_views": bad_views}
        weights = None if found.is_even else found.weights
        return CorrectedSinogram(stored.row, found.sinogram, weights, found.rms, facts)

    def prepared(
        self, read: Reader, rows: Iterable[int], beside_a_solve: bool = False
    ) -> Generator[Prepared, None, None]:
        """Each is read and corrected a little early. Reads begin where a file's chunks do."""
        groups = (
            list(each) for _, each in itertools.groupby(rows, lambda k: k // self.rows_to_read)
        )
        stored = itertools.chain.from_iterable(threads.mapped(read, groups, 1, self.device))
        helpers = threads.helper_count(self.device, beside_a_solve)
        return threads.mapped(self.correct, stored, helpers, self.device)

    def usable(self, rows: Sequence[Prepared]) -> list[CorrectedSinogram]:
        """Those of some neighbours that can be solved together."""
        ready = [each for each in rows if isinstance(each, CorrectedSinogram)]
        verdicts = can_be_joined([each.rms for each in ready], self._steps.reference_rms)
        return list(itertools.compress(ready, verdicts))

    def fit(
        self, data: ProjectionData, predicted: Array, place: int, index: int
    ) -> Callable[[], Fit]:
        """Of the row in that place. It is measured at once, and judged when it is called."""
        (values, weights), rest = data.row(place), (self._steps.reference_rms, self.hidden_noise)
        measures = Fetch(*measure(values, self._predicted(data, predicted, place), weights, *rest))
        center, is_circular_orbit = self.slice_geometry(index).center, self.is_circular_orbit
        return lambda: judge(measures(), center, is_circular_orbit)

    def _predicted(self, data: ProjectionData, predicted: Array, place: int) -> Array:
        return predicted if predicted.ndim == 2 else predicted[:, place]

    def without_metal(self, data: ProjectionData) -> ProjectionData:
        return metal.masked(data)[0] if (metal := self._steps.get(Metal)) else data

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

    def findings(self) -> Iterator[tuple[str, str]]:
        yield from ()

    def warning(self) -> str | None:
        return None

    def tasks(self, schedule: Schedule, slabs: list[Slab], workers: int) -> list[list[Slab]]:
        return [[slab] for slab in slabs]

    def at_once(self, schedule: Schedule, slabs: int, cap: float | None) -> int:
        return 1

    def gpu_bytes(self, schedule: Schedule) -> int:
        """To reserve at the start."""
        return 0

    @classmethod  # noqa: B027
    def check_header(cls, scan: Scan, settings: Settings, memory: Memory) -> None:
        """Refuses what cannot be done, before any pixel is read."""

    @abstractmethod
    def aligned_geometry(self) -> Geometry:
        """For the scan's stack in memory."""

    @abstractmethod
    def sample(self, memory: Memory) -> TrialData: ...

    @abstractmethod
    def schedule(self, memory: Memory, say: Callable[[str], None]) -> Schedule: ...

    @abstractmethod
    def check(self, schedule: Schedule, memory: Memory) -> None:
        """For a run that goes on where there may be less memory than it began with."""

    @abstractmethod
    def slabs(self, schedule: Schedule, wanted: Collection[int]) -> list[Slab]: ...

    @abstractmethod
    def load(self, slab: Slab, rows: Iterable[Prepared]) -> tuple[ProjectionData, Facts]:
        """A row that is not usable has no weight, so the prior alone bridges it."""

    @abstractmethod
    def run(
        self, solve: Callable[..., Iterable[Any]], read: Reader, slabs: list[Slab], at_once: int
    ) -> Iterator[Any]:
        """Feeds each slab's rows to `solve`, and yields the slices that it makes, checked."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its entries in the report."""

    @abstractmethod
    def describe_memory(self) -> str: ...
