"""The survey of a scan whose rays cross slices."""

import numpy as np

from sr3gpu.tomo import representative
from sr3gpu.tomo.alignment import Aligned, Sought
from sr3gpu.tomo.alignment.height import occupied_slices, views_to_probe
from sr3gpu.tomo.alignment.laminography import aligned_laminography
from sr3gpu.tomo.corrections import SampleRows
from sr3gpu.tomo.corrections.air import without_air
from sr3gpu.tomo.corrections.sampling import Sampler, bad_frames_of
from sr3gpu.tomo.geometry import Grid, PlanarGeometry, VectorGeometry
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline.calibration import Calibration
from sr3gpu.tomo.pipeline.decisions import Decisions, decision
from sr3gpu.tomo.pipeline.recipe import Known
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.projection.fbp import has_fbp
from sr3gpu.tomo.statistics import filled, median_of_five

_PROBED_COLUMNS = 256  # that are enough to show where the object ends


def upright_beam(scan: Scan, calibration: Calibration) -> VectorGeometry:
    """That of all the rows, once they are turned upright and their axis is on one column."""
    found = calibration.applied(scan.geometry()).at_slice(scan.orbit.midplane_row)
    row = found.rectified().changed(slope=0.0, vertical_shifts=found.vertical_shifts)
    return scan.orbit.whole(row)


def volume_beam(scan: Scan, settings: Settings, calibration: Calibration) -> VectorGeometry:
    """The same for the views in use, about the middle of the output's slices."""
    beam = upright_beam(scan, calibration)
    beam = beam.raised(scan.orbit.middle(beam)).of_views(settings.views)
    return beam.changed(aspect=beam.row_pitch / settings.pixel_size)


class ConeDecisions(Decisions):
    def __init__(self, scan: Scan, settings: Settings, known: Known) -> None:
        super().__init__(scan, settings, known)
        if not scan.orbit.rows_are_sinograms:  # any row may see any slice, and none shows a tilt
            self.rows, self.known = range(scan.shape[1]), {"slope": 0.0} | self.known
        if scan.orbit.is_calibrated:
            fixed = {"shifts": None, "is_reversed": False, "is_rolled": False}
            self.known |= {"center": scan.geometry().center, **fixed}

    @staticmethod
    def row_geometry(found: PlanarGeometry) -> PlanarGeometry:
        return found.changed(vertical_shifts=None)  # which the projector allows for

    @decision
    def bad_views(self) -> tuple[int, ...] | None:
        is_sought = self.settings.outliers == "auto"
        return bad_frames_of(self.frames, self.settings.views) if is_sought else None

    def vertical_shifts(self) -> None:
        """They are found from each row's mass, which in a cone changes as it turns."""

    def midplane(self, sampler: Sampler, typical: SampleRows) -> tuple[SampleRows, float]:
        contrasts = self.contrasts(self.frames, self.rows)
        middle = representative.nearest(contrasts, self.scan.orbit.midplane_row)
        found = sampler.typical(representative.around(middle, self.rows))
        return found, self.scan.orbit.cone_blur_rows(range(found.slices[0], found.slices[0] + 1))

    def align(self, sought: Sought) -> tuple[Aligned, float]:
        if self.scan.orbit.rows_are_sinograms:
            return super().align(sought)
        found = aligned_laminography(self.frames, self.first_look[0].geometry, sought)
        return found, self.scan.orbit.midplane_row

    def is_circular(self, beam: PlanarGeometry) -> bool:
        return has_fbp(self.scan.orbit.whole(beam))

    def occupied(self, grid: Grid) -> range | None:
        settings, beam = self.settings, volume_beam(self.scan, self.settings, self.calibration)
        if settings.pad == "off" or settings.method == "fbp":
            return None
        beam.check_grid(grid)
        seen, frames = beam.slices_for(range(beam.rows), grid), []
        everything = range(min(seen.start, 0), max(seen.stop, self.scan.slices))
        if settings.pad == "on":
            return everything
        for view in (settings.every * (views := views_to_probe(beam))).tolist():
            try:
                values, weights = self.frames.read(views=slice(view, view + 1))
            except ValueError:  # a damaged row is reported when its turn comes
                return everything
            frame = filled(values[0], weights[0] > 0)
            if self.air:
                frame = without_air(frame, np.tile(self.air[view], (len(frame), 1)))
            frames.append(median_of_five(frame)[:, :: -(-beam.detectors // _PROBED_COLUMNS)])
        return occupied_slices(np.array(frames), beam.of_views(views), grid)
