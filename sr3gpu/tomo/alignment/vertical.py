"""Each view's shift along the axis. In a parallel beam, a row holds the same mass in every view."""

import contextlib
from typing import NamedTuple

import numpy as np

from sr3gpu.tomo.alignment.registration import moved, small_displacements, whole_displacements
from sr3gpu.tomo.corrections.air import air_columns
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.statistics import filled

_FEWEST_ROWS = 16
_FIRST_VIEWS = 16  # that are read to see whether all of the views need be
_MOST_ROWS = 512
_BATCH = 2**24  # values that are converted at a time
_FARTHEST = 1 / 5  # of the rows
_STEPS = 8
_HARMLESS = 0.4  # rows
_SOUND = 92  # the percentage of views that count, as the rest may be bad frames
_LEFT = 0.25  # the most of the profiles' disagreement that true shifts leave


class VerticalShifts(NamedTuple):
    shifts: np.ndarray  # in rows
    mass_centers: np.ndarray  # the column of each view's centre of mass

    def without_roll(self, geometry: PlanarGeometry) -> np.ndarray | None:
        """On a rolled detector, the masses also rose and fell with their distance from the axis."""
        off_axis = self.mass_centers - geometry.centers
        shifts = self.shifts + geometry.slope * (off_axis - off_axis.mean())
        return shifts if _matter(shifts) else None


def find_vertical_shifts(scan: Scan, middle_row: int) -> VerticalShifts | None:
    views, height, _ = scan.shape
    if height < _FEWEST_ROWS or views < _FIRST_VIEWS:
        return None
    first = min(max(middle_row - _MOST_ROWS // 2, 0), max(height - _MOST_ROWS, 0))
    with contextlib.suppress(ValueError):  # a damaged row is reported when its turn comes
        for step in (views // _FIRST_VIEWS, 1):
            rows = slice(first, first + _MOST_ROWS)
            masses, profiles = _masses(scan, rows, range(0, views, step))
            # An object that leaves the frames at the side takes its mass with it.
            if len(air_columns(profiles)) < 2 or (shifts := _from_masses(masses)) is None:
                return None
        return VerticalShifts(np.asarray(shifts), mass_centers(profiles))
    return None


def mass_centers(profiles: np.ndarray) -> np.ndarray:
    profiles = profiles - profiles.min(axis=1, keepdims=True)
    return profiles @ np.arange(profiles.shape[1]) / np.maximum(profiles.sum(axis=1), 1e-30)


def _masses(scan: Scan, rows: slice, views: range) -> tuple[np.ndarray, np.ndarray]:
    """Of each (view, row), and the mean of each (view, column)."""
    _, height, detectors = scan.shape
    count, masses, profiles = max(1, _BATCH // (min(height, _MOST_ROWS) * detectors)), [], []
    for start in range(0, len(views), count):
        batch = views[start : start + count]
        frames = scan.read(rows, slice(batch.start, batch.stop, batch.step))
        for frame, weights in zip(*frames, strict=True):
            frame = filled(frame, weights > 0)
            masses.append(frame.sum(axis=1, dtype=float))
            profiles.append(frame.mean(axis=0, dtype=float))
    return np.array(masses), np.array(profiles)


def _from_masses(masses: np.ndarray) -> np.ndarray | None:
    """By how many rows each view is displaced, given the mass in each (view, row). None unless
    that clearly makes the views agree."""
    rows, most = np.arange(masses.shape[1]), int(_FARTHEST * masses.shape[1])
    shifts, template = np.zeros(len(masses)), masses[len(masses) // 2]
    for step in range(_STEPS):
        templates = np.broadcast_to(template, masses.shape)
        if step < 2:
            shifts = whole_displacements(masses, templates, most).astype(float)
        inside = np.abs(rows - shifts[:, None] - rows[-1] / 2) <= rows[-1] / 2
        shifts += np.clip(small_displacements(masses, moved(templates, shifts), inside), -1, 1)
        shifts -= np.median(shifts)
        template = np.median(moved(masses, -shifts), axis=0)

    margin = min(int(np.ceil(np.percentile(np.abs(shifts), _SOUND))), most)
    # Half a row of interpolation smooths the noise of the views as they are, at least as much.
    kept, moves = np.s_[:, margin : len(rows) - margin], (np.full(len(masses), 0.5), -shifts)
    before, after = (_disagreement(moved(masses, by)[kept]) for by in moves)
    is_found = np.percentile(np.abs(shifts), _SOUND) <= most + 1 and after < _LEFT * before
    return shifts if is_found and _matter(shifts) else None


def _matter(shifts: np.ndarray) -> bool:
    return bool(np.percentile(np.abs(shifts - np.median(shifts)), _SOUND) > _HARMLESS)


def _disagreement(masses: np.ndarray) -> float:
    """Of the sound views with one another, whatever the brightness of their beams."""
    masses = masses - masses.mean(axis=1, keepdims=True)
    squares = np.mean((masses - np.median(masses, axis=0)) ** 2, axis=1)
    return float(squares[squares <= np.percentile(squares, _SOUND)].mean())
