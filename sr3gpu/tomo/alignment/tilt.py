"""The tilt of the axis on the detector, which moves the centre from row to row."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from sr3gpu.tomo.alignment import mirroring
from sr3gpu.tomo.alignment.center import CenterError, find_center
from sr3gpu.tomo.alignment.registration import moved
from sr3gpu.tomo.corrections import Sampler
from sr3gpu.tomo.geometry import FanBeam, PlanarGeometry
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.representative import with_object
from sr3gpu.tomo.statistics import filled

_ROWS = 7  # whose centres are found
_LEAST_CONTRAST = 1 / 4  # of the best row's, that they need
_CLEARLY = 1.1  # the ratio of two mismatches that tells them apart
_FEWEST_ROWS = 3  # that show whether the centres lie on a line
_HARMLESS = 0.25  # columns that the centre moves by, over all of those rows
_SIGNIFICANT = 6  # standard errors
_LEAST_SCATTER = 0.02  # columns, as a few rows may agree by chance
_STRAY = 3  # times the usual distance from the line


def with_tilt(
    sampler: Sampler,
    geometry: PlanarGeometry,
    slope: float | None,
    rows: range,
    bad_views: Sequence[int],
) -> PlanarGeometry:
    """The geometry with the given slope or any that those rows show, and the centre to match."""
    _, height, detectors = sampler.scan.shape
    found = _by_centers(sampler, geometry, rows) if slope is None else geometry.changed(slope=slope)

    def can_follow(slope: float) -> bool:
        return _HARMLESS < abs(slope) * detectors / 2 < height / 2

    frames = None
    with contextlib.suppress(ValueError):  # a damaged row is reported when its turn comes
        frames = _opposite_frames(sampler.scan, geometry, rows, bad_views)
    if not frames:
        return found.changed(is_rolled=can_follow(found.slope))
    middle = (rows[0] + rows[-1]) / 2
    guess = found.at_slice(middle).center, found.slope
    turned = frames.axis(*guess, is_turned=True, fixed=slope is not None)
    is_clear = slope is not None or abs(turned.slope) > _SIGNIFICANT * turned.error
    if not is_clear or not can_follow(turned.slope):
        return found
    # A turned detector is the likelier cause of a tilt, but must itself be shown if none is known.
    allowed = _CLEARLY ** (1 if found.slope else -1)
    if turned.mismatch > allowed * frames.axis(*guess, is_turned=False, fixed=True).mismatch:
        return found
    center = turned.center + turned.slope * (geometry.pivot - middle)
    return geometry.changed(center=center, slope=turned.slope, is_rolled=True)


def _by_centers(sampler: Sampler, geometry: PlanarGeometry, surveyed: range) -> PlanarGeometry:
    if (scan := sampler.scan).shape[1] < _FEWEST_ROWS:
        return geometry
    rows = with_object(sampler.contrasts(scan, surveyed), _LEAST_CONTRAST)
    step, centers = max(1, (rows[-1] - rows[0]) // (_ROWS - 1)), {}
    sample = sampler.at(list(range(rows[0], rows[-1] + 1, step)))
    for place, index in enumerate(sample.slices):
        with contextlib.suppress(CenterError):
            seen = sample.weights[:, place].any(axis=1, keepdims=True)
            centers[index] = find_center(sample.stack[:, place] * seen, geometry.rectified())
    places, found = np.array([*centers]), np.array([*centers.values()])
    if not (line := _fitted_line(places, found)):
        return _as_calibrated(scan, geometry, places, found)
    return geometry.changed(slope=line[0], center=line[1] + line[0] * geometry.pivot)


def _as_calibrated(
    scan: Scan, geometry: PlanarGeometry, rows: np.ndarray, centers: np.ndarray
) -> PlanarGeometry:
    """With the roll in the scanner's file, unless the centres lie nearer a line with none, as when
    the scanner has turned the frames itself, or with the opposite one."""
    if not scan.roll:
        return geometry
    stated = math.tan(math.radians(scan.roll))
    if len(rows) < _FEWEST_ROWS:
        return geometry.changed(slope=stated)

    def at_pivot(slope: float) -> np.ndarray:
        return centers - slope * (rows - geometry.pivot)

    slopes = stated, 0, -stated
    slope = min(slopes, key=lambda s: np.abs(at_pivot(s) - np.median(at_pivot(s))).sum())
    center = float(np.median(at_pivot(slope)))
    return geometry.changed(slope=slope, center=center) if slope else geometry


def _opposite_frames(
    scan: Scan, geometry: PlanarGeometry, rows: range, bad_views: Sequence[int]
) -> mirroring.OppositeFrames | None:
    views = np.setdiff1d(np.arange(scan.shape[0]), bad_views)
    if isinstance(geometry, FanBeam) or len(rows) < mirroring.FEWEST_ROWS or len(views) < 2:
        return None

    def frame(place: int) -> np.ndarray:
        view = int(views[place])
        values, weights = scan.read(slice(rows.start, rows.stop), slice(view, view + 1))
        values = filled(values[0], weights[0] > 0)
        for by in (geometry.shifts, geometry.vertical_shifts):
            values = (values if by is None else moved(values, np.full(len(values), -by[view]))).T
        return values

    may_shift = geometry.vertical_shifts is not None
    return mirroring.OppositeFrames(scan.geometry().angles[views], frame, may_shift)


def _fitted_line(rows: np.ndarray, centers: np.ndarray) -> tuple[float, float] | None:
    """The slope and the centre at row 0, or None unless the centres clearly slope."""
    if len(rows) < _FEWEST_ROWS:
        return None
    # Siegel's repeated median, since a row with little in it may be far off.
    others = ~np.eye(len(rows), dtype=bool)
    slopes = (centers - centers[:, None])[others] / (rows - rows[:, None])[others]
    rough = np.median(np.median(slopes.reshape(len(rows), -1), axis=1))
    distances = np.abs((level := centers - rough * rows) - np.median(level))
    kept = distances <= _STRAY * max(np.percentile(distances, 60), _LEAST_SCATTER)
    if np.count_nonzero(kept) < _FEWEST_ROWS:
        return None
    rows, centers = rows[kept], centers[kept]
    slope, intercept = np.polyfit(rows, centers, 1)
    scatter = max(np.std(centers - slope * rows, ddof=2), _LEAST_SCATTER)
    is_clear = abs(slope) * np.linalg.norm(rows - rows.mean()) > _SIGNIFICANT * scatter
    matters = abs(slope) * np.ptp(rows) > _HARMLESS
    return (float(slope), float(intercept)) if is_clear and matters else None
