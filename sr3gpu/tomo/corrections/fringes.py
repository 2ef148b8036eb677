"""The length of Paganin's filter, from the fringes at an object's outline or from the physics."""

import math
from collections.abc import Callable

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Shape
from sr3gpu.tomo.corrections.starved import MOST_LINE_INTEGRAL
from sr3gpu.tomo.geometry import FanBeam
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.paganin import paganin
from sr3gpu.tomo.statistics import mad_sigma

_KEV_MILLIMETRES = 1.23984198e-6  # a photon's energy times its wavelength
_SHORTEST, _LONGEST = 0.8, 1 / 8  # pixels, below which no fringe shows; and of the detector
_AIR, _FEWEST_EDGES = 4, 8  # columns at an end that must be free, and outlines to average over
_ABOVE_NOISE = 5  # deviations, at which the object begins
_FRINGE = 3  # columns outside the outline, within which the light is brightest
_BRIGHT, _SIGNIFICANT = 0.015, 8  # of the contrast, and standard errors, for a mean overshoot
_CLEAR = 2, 5  # the columns from the outline at which the air is judged
# One material overshoots by more than this share of its contrast times s², up to that s.
_OF_ONE_MATERIAL, _SATURATED = 0.02, 3.5
_HALVINGS = 7
_BAND, _LINES, _FEWEST_VIEWS = 96, 800, 8  # rows in which fringes are sought, and of how many views


def checked_length(
    scan: Scan, phase: str | float, delta_beta: float | None, **given: float | None
) -> str | float:
    """The setting for `phase`, in the scan's own pixels. `given` has energy and distance."""
    if isinstance(phase, str):
        _checks.choice(phase, "phase", ("auto", "off"))
    else:
        phase = _checks.nonnegative(phase, "phase")
    known = {name: _checks.positive(v, name) for name, v in given.items() if v is not None}
    if delta_beta is not None:
        if phase != "auto":
            raise ValueError("`phase` and `delta_beta` both set the filter's length: give only one")
        phase = _from_physics(scan, _checks.positive(delta_beta, "delta_beta"), known)
    elif known:
        raise ValueError(f"`{next(iter(known))}` is only used with `delta_beta`: give that too")
    if not isinstance(phase, str) and phase > scan.shape[2]:
        raise ValueError(
            f"Paganin's filter would be {phase:.4g} pixels long, and the detector has "
            f"{scan.shape[2]}: give `phase` in pixels, or `energy` in keV and lengths in mm"
        )
    return phase


def _from_physics(scan: Scan, delta_beta: float, given: dict[str, float]) -> float:
    known, beam = scan.beamline(), scan.geometry()
    magnification = beam.spacing / beam.pitch
    if isinstance(beam, FanBeam) and "pitch" in known and magnification > 1:
        behind = beam.source_detector - beam.source_origin
        known["distance"] = behind * known["pitch"] / beam.spacing
    known |= given
    flags = {"energy": "`energy` in keV", "distance": "`distance` in mm"}
    flags |= {"pitch": "`spacing` in mm"}
    if missing := [flag for name, flag in flags.items() if name not in known]:
        raise ValueError(
            f"`delta_beta` needs what {scan.name} does not say: give {', '.join(missing)}"
        )
    # By the Fresnel scaling theorem, a cone acts as a parallel beam over a shorter distance.
    distance, pitch = known["distance"] / magnification, known["pitch"] / magnification
    wavelength = _KEV_MILLIMETRES / known["energy"]
    return math.sqrt(delta_beta * wavelength * distance / (4 * math.pi)) / pitch


def _searched(shape: Shape, typical_row: Callable[[], int]) -> tuple[slice, slice]:
    """The views and rows of a stack that are enough for `find_length`."""
    views, height, _ = shape
    first = min(max(typical_row() - _BAND // 2, 0), height - _BAND) if height > _BAND else 0
    step = max(views // max(_LINES // min(height, _BAND), _FEWEST_VIEWS), 1)
    return slice(None, None, step), slice(first, first + _BAND)


class Outline:
    """Where each row of (view, row, column) transmissions first meets the object, from either end.

    Attributes:
        overshoot: How much more the air just outside transmits than the rest of it, as a share of
            the contrast. It is 0 unless that is clear.
    """

    def __init__(self, frames: np.ndarray) -> None:
        self._shape, width = frames.shape, frames.shape[2]
        lines = self._lines(frames)
        self._end = end = max(_AIR, width // 40)
        self.overshoot, self._used = 0.0, np.array([], int)
        if width < 4 * (end + _CLEAR[1]) or np.isnan(lines).all():
            return
        lines = np.nan_to_num(lines, nan=1)
        air = np.median(lines[:, :end], axis=1, keepdims=True)
        changes, contrast = lines - air, float(np.median(air) - np.percentile(lines, 1))
        noise = mad_sigma(np.diff(lines[:, : end + 2])) / math.sqrt(2)
        is_object = np.abs(changes) > max(_ABOVE_NOISE * noise, _BRIGHT * contrast)
        places, is_air = np.argmax(is_object, axis=1), np.abs(air[:, 0] / np.median(air) - 1) < 0.1
        is_inside = (places >= end + _CLEAR[1]) & (places < width - _FRINGE)
        self._used = np.flatnonzero(is_inside & is_air)
        self._places = places[self._used, None]
        if len(self._used) >= _FEWEST_EDGES:
            near = changes[self._used[:, None], self._places + np.arange(-_FRINGE, _FRINGE)]
            # Medians, as zingers and a few odd views must not count.
            doubt = _SIGNIFICANT * noise / math.sqrt(len(near))
            if (peak := float(np.median(near, axis=0).max())) > max(_BRIGHT * contrast, doubt):
                self.overshoot = peak / max(contrast, peak)

    def _lines(self, frames: np.ndarray) -> np.ndarray:
        lines = frames.reshape(-1, self._shape[2])
        return np.concatenate([lines, lines[:, ::-1]])

    def excess(self, frames: np.ndarray) -> float:
        """Of the air beside the outline, over that at the detector's ends."""
        lines = self._lines(frames)[self._used]
        beside = np.take_along_axis(lines, self._places - np.arange(*_CLEAR), axis=1)
        return float(np.nanmean(beside) - np.nanmean(lines[:, : self._end]))


def find_length(frames: np.ndarray, aspect: float = 1.0, unit: int = 1) -> float:
    """That at which the air beside the object is neither bright nor dark, or 0 for no fringes.

    Too short a filter leaves some of the bright fringe there, and too long a one spreads the
    object's shadow over it. A pixel here is `unit` of the scan's.
    """
    outline, low, high = Outline(frames), _SHORTEST, _LONGEST * frames.shape[2]
    if not outline.overshoot:
        return 0.0

    def excess(length: float) -> float:
        return outline.excess(paganin(frames, length, aspect))

    lengths = np.geomspace(low, high, 12)
    darker = next((k for k, length in enumerate(lengths) if excess(length) < 0), 0)
    if not darker:
        return 0.0
    low, high = lengths[darker - 1 : darker + 1]
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    if outline.overshoot > _OF_ONE_MATERIAL * min(low, _SATURATED) ** 2:
        return float(f"{low:.3g}")
    _checks.warn(
        "the object's outline has faint phase fringes, which are left, as their filter would blur "
        f"its denser parts. To remove them all the same, add `phase={low * unit:.3g}`"
    )
    return 0.0


def phase_length(scan: Scan, rule: str | float, typical_row: Callable[[], int], unit: int) -> float:
    """By that rule, in the pixels of a scan that is binned by `unit`."""
    try:
        views, rows = _searched(scan.shape, typical_row)
        light = scan.transmissions(rows, views)
    except ValueError:  # a damaged row is reported when its turn comes
        light = np.ones((1, 1, 1), np.float32)
    limit = np.exp(MOST_LINE_INTEGRAL)
    is_physical = scan.has_counts or np.mean((light < 1 / limit) | (light > limit)) < 0.01
    if isinstance(rule, str):
        return find_length(light, scan.aspect, unit) if is_physical else 0.0
    if rule and not is_physical:
        raise ValueError(
            f"`phase` needs counts, or −log of a transmission, and {scan.name} holds larger values"
        )
    return rule / unit
