"""Which of the corrections for a scanner's physics some rows call for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sr3gpu.tomo.corrections import Corrections, turns_enough
from sr3gpu.tomo.corrections.gains import gains_scatter
from sr3gpu.tomo.corrections.hardening import check_rises, find_hardening
from sr3gpu.tomo.corrections.starved import starved_from, usual_path
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.projection.fbp import fbp
from sr3gpu.tomo.statistics import median_of_five, some_views

MOST_LINE_INTEGRAL = 15  # that a detector can measure. Larger values are in some other unit
_STOPPED = 2.3  # the line integral of a ray that loses nine tenths of its photons
_BEYOND_THE_BODY = 1.3  # that metal adds to the usual line integral, at the least
_DENSER = 5  # times the rest of the object, that counts as metal
# And what its peak must be: less if it takes that line integral, and so all but 3% of the photons.
_CLEARLY, _IF_OPAQUE, _OPAQUE = 20, 8, 3.5


class Rows(NamedTuple):
    """Line integrals and weights, (view, row, column), with outliers masked and the air at 0."""

    stack: np.ndarray
    weights: np.ndarray


def with_rings(given: Corrections, rows: Rows, geometry: PlanarGeometry, rings: str) -> Corrections:
    if rings != "all" and not turns_enough(geometry):
        return replace(given, rings="off")
    if rings not in ("auto", "all"):
        return replace(given, rings=rings)
    seen = rows.weights.any(axis=(1, 2))
    pairs = zip(rows.stack[seen].swapaxes(0, 1), rows.weights[seen].swapaxes(0, 1) > 0, strict=True)
    gains = turns_enough(geometry) and np.mean([gains_scatter(*pair) for pair in pairs]) > 0.5
    return replace(given, rings=rings, specks=turns_enough(geometry), gains=bool(gains))


def with_hardening(
    given: Corrections, rows: Rows, geometry: PlanarGeometry, hardening: str | list[float]
) -> Corrections:
    if not isinstance(hardening, str):
        check_rises(hardening, rows.stack)
        return replace(given, hardening=hardening)
    if hardening == "off":
        return given
    seen = np.flatnonzero(rows.weights.max(axis=2).min(axis=1))
    found = (
        find_hardening(rows.stack[seen], geometry.of_views(seen), hardening) if len(seen) else ()
    )
    return replace(given, hardening=[float(f"{c:.4g}") for c in found])


def with_starved(given: Corrections, sinogram: np.ndarray, weights: np.ndarray) -> Corrections:
    return replace(given, starved=starved_from(sinogram, weights > 0))


def may_be_starved(sinogram: np.ndarray) -> bool:
    """Whether some rays are nearly stopped, and far more than most."""
    thickest = float(np.max(median_of_five(some_views(sinogram))))
    return max(_STOPPED, usual_path(sinogram) + _BEYOND_THE_BODY) < thickest < MOST_LINE_INTEGRAL


def metal_threshold(sinogram: np.ndarray, geometry: PlanarGeometry) -> float | None:
    """The attenuation above which a voxel is metal, if this row has a little in a lighter body."""
    if not may_be_starved(sinogram):
        return None
    usual, geometry = usual_path(sinogram), geometry.changed(slope=0.0)
    width = np.mean(np.count_nonzero(sinogram > usual / 4, axis=1)) * geometry.pitch
    side = int(min(geometry.detectors, geometry.source_distance / geometry.pitch))
    body, image = usual / width * 4 / np.pi, fbp(sinogram, geometry, side)
    peak = float(np.max(median_of_five(image)))
    least = _IF_OPAQUE if np.max(median_of_five(sinogram)) > _OPAQUE else _CLEARLY
    return float(_DENSER * body) if peak > least * body else None
