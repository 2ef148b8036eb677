"""The angles of a scan's views."""

import math

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import on_input_device, to_host

MOST_TURNS = 2  # that angles span before they are more likely to be in degrees


def covered_arc(angles: np.ndarray, period: float) -> tuple[float, float]:
    """Where the views begin, modulo the period, and the arc that they span without a gap.

    A gap counts if it is over three times as wide as any other.
    """
    folded = np.sort(angles % period)
    gaps = np.diff(folded, append=folded[0] + period)
    widest = int(np.argmax(gaps))
    if len(gaps) < 3 or gaps[widest] <= 3 * np.partition(gaps, -2)[-2]:
        return float(folded[0]), period
    return float(folded[(widest + 1) % len(gaps)]), float(period - gaps[widest])


def is_full_turn(angles: np.ndarray) -> bool:
    return covered_arc(angles, math.tau)[1] == math.tau


@on_input_device
def checked_angles(given: Array) -> np.ndarray:
    angles = _checks.real_array(given, "angles")
    if angles.ndim != 1 or angles.shape[0] == 0:
        raise ValueError(f"angles must list one or more views, but has shape {tuple(angles.shape)}")
    _checks.finite(angles, "angles")
    angles = np.array(to_host(angles), np.float64)
    angles.flags.writeable = False
    if (span := np.ptp(angles)) > MOST_TURNS * math.tau + 0.01:
        _checks.warn(
            f"angles span {span:.4g} radians, or {span / math.tau:.0f} turns: "
            "if they are degrees, convert them with numpy.deg2rad"
        )
    return angles
