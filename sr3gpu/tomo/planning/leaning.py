"""The tilt of a scan's axis."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sr3gpu.tomo.alignment import mirroring
from sr3gpu.tomo.alignment.center import CenterError, find_center
from sr3gpu.tomo.alignment.mirroring import OppositeFrames
from sr3gpu.tomo.alignment.registration import moved
from sr3gpu.tomo.alignment.tilt import HARMLESS, SIGNIFICANT, leaning_line
from sr3gpu.tomo.corrections.statistics import filled
from sr3gpu.tomo.geometry import FanBeam
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.planning import sampling
from sr3gpu.tomo.planning.plan import Plan
from sr3gpu.tomo.planning.sampling import Sample
from sr3gpu.tomo.telling import with_object

_ROWS, _STRUCTURE = (
    7,
    1 / 4,
)  # whose centres are found, and the share of the best row's that they need
_CLEARLY = 1.1  # the ratio of two mismatches that tells them apart


def with_tilt(
    scan: Scan,
    plan: Plan,
    degrees: float | None,
    rows_of: Callable[[list[int]], Sample],
    bad_views: list[int],
) -> Plan:
    """The plan with the given tilt, or any that is clear, and with the centre that goes with it."""
    _, height, detectors = scan.shape
    if degrees is None:
        found = _by_centers(scan, plan, rows_of)
    else:
        found = replace(plan, slope=math.tan(math.radians(degrees)))

    def can_follow(slope: float) -> bool:
        return HARMLESS < abs(slope) * detectors / 2 < height / 2

    frames = None
    with contextlib.suppress(ValueError):  # a damaged row is reported when its turn comes
        frames = _opposite_frames(scan, plan, bad_views)
    if not frames:
        return replace(found, follows_tilt=can_follow(found.slope))
    middle = (height - 1) / 2
    guess = found.center_at(middle), found.slope
    turned = frames.axis(*guess, is_turned=True, fixed=degrees is not None)
    is_clear = degrees is not None or abs(turned.slope) > SIGNIFICANT * turned.error
    if not is_clear or not can_follow(turned.slope):
        return found
    # A turned detector is the likelier cause of a tilt, but must itself be shown if none is known.
    allowed = _CLEARLY ** (1 if found.slope else -1)
    if turned.mismatch > allowed * frames.axis(*guess, is_turned=False, fixed=True).mismatch:
        return found
    center = turned.center + turned.slope * (plan.pivot - middle)
    return replace(plan, center=center, slope=turned.slope, follows_tilt=True)


def _by_centers(scan: Scan, plan: Plan, rows_of: Callable[[list[int]], Sample]) -> Plan:
    if (height := scan.shape[1]) < 3:
        return plan
    rows = with_object(sampling.structure(scan, range(height)), _STRUCTURE)
    sample = rows_of(
        list(range(rows[0], rows[-1] + 1, max(1, (rows[-1] - rows[0]) // (_ROWS - 1))))
    )
    centers, geometry = {}, plan.geometry(scan.geometry(), plan.pivot)
    for place, row in enumerate(sample.rows):
        with contextlib.suppress(CenterError):
            seen = sample.weights[:, place].any(axis=1, keepdims=True)
            centers[row] = find_center(sample.stack[:, place] * seen, geometry)
    if not (line := leaning_line(np.array([*centers]), np.array([*centers.values()]))):
        return plan
    return replace(plan, slope=line[0], center=line[1] + line[0] * plan.pivot)


def _opposite_frames(scan: Scan, plan: Plan, bad_views: list[int]) -> OppositeFrames | None:
    geometry, views = scan.geometry(), np.setdiff1d(np.arange(scan.shape[0]), bad_views)
    if isinstance(geometry, FanBeam) or scan.shape[1] < mirroring.FEWEST_ROWS or len(views) < 2:
        return None

    def frame(place: int) -> np.ndarray:
        values, weights = scan.read(views=slice(view := int(views[place]), view + 1))
        values = filled(values[0], weights[0] > 0)
        for shifts in (plan.shifts, plan.rises):
            values = (moved(values, np.full(len(values), -shifts[view])) if shifts else values).T
        return values

    return OppositeFrames(geometry.angles[views], frame, may_rise=plan.rises is not None)
