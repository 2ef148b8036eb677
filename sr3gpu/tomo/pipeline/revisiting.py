"""What is said of a volume that fits poorly, once remedies have been tried on its rows."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sr3gpu.tomo import representative
from sr3gpu.tomo.alignment.vertical import VerticalShifts, mass_centers
from sr3gpu.tomo.checking.diagnosis import diagnose
from sr3gpu.tomo.checking.remedies import Row
from sr3gpu.tomo.corrections import sampling
from sr3gpu.tomo.io.sinograms import DamagedSinogram, read_sinograms
from sr3gpu.tomo.pipeline.calibration import Calibration, as_shifts
from sr3gpu.tomo.pipeline.partitions import Partition, Rows
from sr3gpu.tomo.statistics import filled

_MOST_BLUR = 4  # rows, up to which a row of a cone is enough like a fan


def diagnosis(partition: Partition, fits: dict[int, Any], choices: list[str]) -> str | None:
    """The arguments are those of `diagnose`."""
    _, height, width = (scan := partition.scan).shape
    could_be_turned = height > width / 4 and not partition.recipe.calibration.vertical_shifts

    def end_rows() -> list[int]:
        rows = representative.with_object(sampling.row_contrast(scan, range(height)))
        return [rows[len(rows) // 8], rows[-1 - len(rows) // 8]] if len(rows) > 2 else []

    suspects, unit = ["a wrong `axis`"] * could_be_turned, partition.settings.bin
    return diagnose(fits, partial(_row_again, partition), choices, unit, suspects, end_rows)


def _row_again(partition: Partition, index: int, roll: float | None = None) -> Row | None:
    """Read and corrected again, unless its rays cross other slices."""
    if partition.blur_rows(range(index, index + 1)) > _MOST_BLUR:
        return None
    recipe, axis = partition.recipe, partition.recipe.calibration
    if roll is not None:
        slope = math.tan(math.radians(roll))
        recipe = replace(recipe, calibration=_rolled(partition, index, slope))
    rows = Rows(partition.scan, partition.settings, recipe)
    if isinstance(found := rows.correct(rows.read([index])[0]), DamagedSinogram):
        return None
    weights = np.ones_like(found.sinogram) if found.weights is None else found.weights
    beam = rows.slice_geometry(index).changed(slope=0.0)
    return Row(found.sinogram, weights, beam, axis.center_at(index) - axis.center)


def _rolled(partition: Partition, index: int, slope: float) -> Calibration:
    """About that row. Vertical shifts that were found have taken up a part of any roll."""
    axis, scan = partition.recipe.calibration, partition.scan
    pivoted = replace(axis, center=axis.center_at(index), pivot=index, is_rolled=True)
    if not axis.vertical_shifts or axis.slope:
        return replace(pivoted, slope=slope)
    (stored,) = read_sinograms(scan, beam := pivoted.applied(scan.geometry()), [index])
    if isinstance(stored, DamagedSinogram):
        return pivoted
    values, weights = stored.converted()
    centers = mass_centers(filled(values, weights > 0))
    found = VerticalShifts(np.array(axis.vertical_shifts), centers)
    left = found.without_roll(beam.changed(slope=slope))
    return replace(pivoted, slope=slope, vertical_shifts=as_shifts(left))
