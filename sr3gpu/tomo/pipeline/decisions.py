"""All that is decided about a scan before its prior."""

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np

from sr3gpu.tomo import representative
from sr3gpu.tomo.alignment import Aligned, Sought, aligned, extent
from sr3gpu.tomo.alignment.vertical import VerticalShifts, find_vertical_shifts
from sr3gpu.tomo.corrections import (
    CORRECTIONS,
    Evidence,
    Preprocessing,
    Sampler,
    SampleRows,
    sampling,
)
from sr3gpu.tomo.corrections.air import air_levels, without_air
from sr3gpu.tomo.corrections.fringes import phase_length
from sr3gpu.tomo.corrections.gains import drifted_gains
from sr3gpu.tomo.corrections.rings import turns_enough
from sr3gpu.tomo.geometry import Domain, Grid, PlanarGeometry
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline.calibration import Calibration, as_shifts, calibrate
from sr3gpu.tomo.pipeline.recipe import Known
from sr3gpu.tomo.pipeline.settings import Settings

_T = TypeVar("_T")
_BY_SEARCH = {"center", "is_reversed", "shifts", "slope", "is_rolled"}


def decision(find: Callable[[Any], _T]) -> cached_property[_T]:
    """A stage that runs once, when its result is first needed, and not at all if that is known."""

    @functools.wraps(find)
    def known_or_found(self: "Decisions") -> _T:
        return self.known[name] if (name := find.__name__) in self.known else find(self)

    return cached_property(known_or_found)


class Decisions:
    """Each stage returns a value and edits nothing. None looks at which slices are wanted.

    The methods at the end are for a scan whose rows are sinograms, and a partition may amend them.
    """

    def __init__(self, scan: Scan, settings: Settings, known: Known) -> None:
        self.scan, self.settings = scan.with_flats(settings.outliers == "auto"), settings
        self.known, self.rows = settings.known(scan) | known, settings.surveyed(scan)
        self.contrasts = cache(sampling.row_contrast)

    @decision
    def phase(self) -> float:
        def typical_row() -> int:
            return representative.typical_rows(self.contrasts(self.scan, self.rows))[0]

        return phase_length(self.scan, self.settings.phase, typical_row, self.settings.bin)

    @cached_property
    def calibration(self) -> Calibration:
        if self.known.keys() >= _BY_SEARCH:
            known = {name: self.known.get(name, value) for name, value in vars(self._start).items()}
            return Calibration(**known)
        found = calibrate(self._start, self.known, self.align, *self.first_look, self.rows)
        if not (found.is_rolled and self._vertical):
            return found
        left = self._vertical.without_roll(found.applied(self.scan.geometry()))
        return replace(found, vertical_shifts=as_shifts(left))

    @decision
    def is_truncated(self) -> bool:
        return extent.is_truncated(self.look[1].stack, self._middle_slice(self.calibration))

    @decision
    def domain(self) -> Domain:
        settings, stack = self.settings, self.look[1].stack
        beam, margin = self._middle_slice(self.calibration), 0
        size = self.known.get("size", settings.size)
        if settings.size_may_grow and "size" not in self.known:
            # The default size is in detector columns, whatever the pixels' size.
            unit = max(settings.pixel_size, beam.pitch)
            size = extent.side_for(extent.field_radius(stack, beam), size, unit)
        if settings.pad != "off" and settings.method != "fbp":
            radius = extent.object_radius(stack, beam, truncated=settings.pad == "on")
            least = self.known.get("padded_size", size)
            margin = (extent.side_for(radius, least, settings.pixel_size) - size) // 2
        saved = Grid((self.scan.slices, size, size), settings.pixel_size)
        return Domain.around(saved, margin, self.occupied(Domain.around(saved, margin).solved))

    @cached_property
    def preprocessing(self) -> Preprocessing:
        found = {kind.kind: self.known.get(kind.kind) for kind in CORRECTIONS}
        for kind in (kind for kind in CORRECTIONS if kind.kind not in self.known):
            rule = getattr(self.settings, kind.kind, "auto")
            found[kind.kind] = kind.find(self._evidence, rule, [k for k in found if found[k]])
        views = self.blank_views, self.bad_views, self.scan.slices == self.scan.shape[1]
        outliers = self.settings.outliers == "auto"
        corrections = tuple(filter(None, found.values()))
        steps = Preprocessing(outliers, self.air, corrections, self.phase, *views)
        rms = self.known.get("reference_rms") or float(steps.rms(self.look[1].stack))
        return replace(steps, reference_rms=rms)

    @decision
    def air(self) -> tuple[tuple[float, ...], ...] | None:
        return self.look[0].preprocessing.air

    @decision
    def blank_views(self) -> tuple[int, ...]:
        if self.settings.outliers != "auto" or self.scan.slices != self.scan.shape[1]:
            return ()
        if not self.phase:
            return sampling.blank_views(self._first_rows)
        unfiltered = Sampler(self.scan, self.scan.geometry(), Preprocessing(False), self.contrasts)
        return sampling.blank_views(unfiltered.stored(self.rows))  # which shows a saturated frame

    @cached_property
    def frames(self) -> Scan:
        return self.scan.with_phase(self.phase)

    @cached_property
    def first_look(self) -> tuple[Sampler, SampleRows]:
        """What the calibration is found from."""
        return self._levelled(self._sampler(self._start), self._first_rows)

    @cached_property
    def look(self) -> tuple[Sampler, SampleRows]:
        """What the rest is found from: a sampler, and the typical rows."""
        sampler = self._sampler(self.calibration)
        if self.calibration.is_rolled:
            return self._levelled(sampler, sampler.stored(self.rows))
        return replace(self.first_look[0], geometry=sampler.geometry), self.first_look[1]

    @cached_property
    def _start(self) -> Calibration:
        known, middle = self.known, float(np.mean(self.rows))
        along = self._vertical and as_shifts(self._vertical.shifts)
        shifts = known.get("shifts"), along or known.get("vertical_shifts")
        center = known.get("center", self.scan.geometry().center)
        source = known.get("center_source", "given")
        return Calibration(center, source, known.get("pivot", middle), *shifts)

    @cached_property
    def _vertical(self) -> VerticalShifts | None:
        return None if "shifts" in self.known else self.vertical_shifts()

    @cached_property
    def _first_rows(self) -> list[Any]:
        return self._sampler(self._start).stored(self.rows)

    def _sampler(self, calibration: Calibration) -> Sampler:
        geometry = self.row_geometry(calibration.applied(self.scan.geometry()))
        return Sampler(self.frames, geometry, Preprocessing(False), self.contrasts)

    def _levelled(self, sampler: Sampler, rows: list[Any]) -> tuple[Sampler, SampleRows]:
        steps = Preprocessing(self.settings.outliers == "auto", blank_views=self.blank_views)
        stack = (sample := replace(sampler, preprocessing=steps).corrected(rows)).stack
        if "air" in self.known:
            air = self.known["air"]
        else:
            sinogram = stack.min(axis=1) if stack.shape[1] < 3 else np.median(stack, axis=1)
            air = air_levels(sinogram, forced=self.settings.air == "on")
        if air:
            stack = np.stack([without_air(row, np.array(air)) for row in stack.swapaxes(0, 1)], 1)
        return replace(sampler, preprocessing=replace(steps, air=air)), sample._replace(stack=stack)

    def _middle_slice(self, calibration: Calibration) -> PlanarGeometry:
        return self._sampler(calibration).geometry.at_slice(calibration.pivot).rectified()

    @cached_property
    def _evidence(self) -> Evidence:
        (sampler, typical), is_fbp = self.look, self.settings.method == "fbp"
        beam = self.calibration.applied(self.scan.geometry()).rectified()
        densest = cache(lambda: None if is_fbp else sampler.densest(self.rows, typical))
        midplane = partial(self.midplane, sampler, typical)
        orbit = beam, self.settings.views, self.is_circular(beam)
        return Evidence(*orbit, typical, densest, midplane)

    def align(self, sought: Sought) -> tuple[Aligned, float]:
        """Also the row in which the centre was found."""
        beam, every_row = self._middle_slice(self._start), range(self.scan.shape[1])
        has_stripes = turns_enough(beam.of_views(self.settings.views))

        def attempt(sample: SampleRows) -> tuple[Aligned, float]:
            found = aligned(sample.stack, sample.weights, beam, sought)
            if self.settings.rings in ("auto", "all") and has_stripes and not found.doubt:
                # Stripes draw the centre towards them, but can only be told once it is near.
                seen, center = sample.weights.any(axis=(1, 2)), found.geometry.center
                rows = sample.stack[seen].swapaxes(0, 1)
                if (stripes := np.array([drifted_gains(row, center) for row in rows], "f4")).any():
                    found = aligned(sample.stack - stripes, sample.weights, beam, sought)
            return found, float(sample.slices[0])

        found = attempt(first := self.midplane(*self.first_look)[0])
        if found[0].doubt and (first is not self.first_look[1] or self.rows != every_row):
            return attempt(self.first_look[0].typical(every_row))  # which may hold more to go by
        return found

    @staticmethod
    def row_geometry(found: PlanarGeometry) -> PlanarGeometry:
        """That by which rows are read."""
        return found

    @property
    def bad_views(self) -> tuple[int, ...] | None:
        """Those that a row cannot find for itself."""
        return None

    def vertical_shifts(self) -> VerticalShifts | None:
        return find_vertical_shifts(self.frames, int(np.mean(self.rows)))

    def midplane(self, sampler: Sampler, typical: SampleRows) -> tuple[SampleRows, float]:
        """As in `Evidence`."""
        return typical, 0.0

    def is_circular(self, beam: PlanarGeometry) -> bool:
        return True

    def occupied(self, grid: Grid) -> range | None:
        """The slices in which rays meet the object, if they are not the grid's own."""
        return None
