"""Rows of a finished volume, read again so that remedies can be tried on them."""

import math
from dataclasses import replace

import numpy as np

from sr3gpu.tomo import representative
from sr3gpu.tomo.alignment.vertical import VerticalShifts, mass_centers
from sr3gpu.tomo.checking.mends import Row
from sr3gpu.tomo.corrections import sampling
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.sinograms import StoredSinogram, read_sinograms
from sr3gpu.tomo.statistics import filled
from sr3gpu.tomo.volume.planning.plan import Plan
from sr3gpu.tomo.volume.planning.preparing import CorrectedSinogram, Preparer
from sr3gpu.tomo.volume.planning.settings import Settings

_MOST_CLIMB = 4  # rows, up to which a row of a cone is enough like a fan


def row_again(
    scan: Scan, settings: Settings, plan: Plan, index: int, roll: float | None = None
) -> Row | None:
    """Read and corrected again, unless its rays cross other slices."""
    if plan.is_cone and (
        scan.has_vectors or scan.laminography or scan.smear(range(index, index + 1)) > _MOST_CLIMB
    ):
        return None
    if roll is not None:
        plan = replace(plan, center=plan.center_at(index), pivot=index, is_rolled=True)
        plan = _with_roll(scan, plan, index, math.tan(math.radians(roll)))
    preparer = Preparer(scan.geometry(), settings, plan, "cpu")
    (stored,) = read_sinograms(scan, plan.geometry(scan.geometry()), [index], settings.views)
    if not isinstance(found := preparer.correct(stored), CorrectedSinogram):
        return None
    weights = np.ones_like(found.values) if found.weights is None else found.weights
    return Row(found.values, weights, preparer.geometry(index).changed(slope=0.0))


def _with_roll(scan: Scan, plan: Plan, index: int, slope: float) -> Plan:
    """Vertical shifts that were found have taken up a part of any roll."""
    if plan.vertical_shifts is None or plan.slope:
        return replace(plan, slope=slope)
    beam = plan.geometry(scan.geometry())
    (stored,) = read_sinograms(scan, beam, [index])
    if not isinstance(stored, StoredSinogram):
        return plan
    values, weights = stored.converted()
    found = VerticalShifts(
        np.array(plan.vertical_shifts), mass_centers(filled(values, weights > 0))
    )
    left = found.without_roll(beam.changed(slope=slope))
    return replace(plan, slope=slope, vertical_shifts=None if left is None else left.tolist())


def end_rows(scan: Scan) -> list[int]:
    rows = representative.with_object(sampling.structure(scan, range(scan.shape[1])))
    return [rows[len(rows) // 8], rows[-1 - len(rows) // 8]] if len(rows) > 2 else []
