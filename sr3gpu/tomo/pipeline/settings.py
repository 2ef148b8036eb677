"""What a user asks of a volume."""

import hashlib
import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu.backends import to_host
from sr3gpu.tomo.alignment import DIRECTIONS
from sr3gpu.tomo.choosing.chooser import check_priors, checked_lam
from sr3gpu.tomo.corrections import OUTLIERS, RINGS, SWITCH
from sr3gpu.tomo.corrections.fringes import checked_length
from sr3gpu.tomo.corrections.hardening import checked_hardening
from sr3gpu.tomo.geometry import image_grid
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline.calibration import as_shifts

AUTO_OR_OFF = ("auto", "off")
_CHOICES = {"air": SWITCH, "pad": SWITCH, "cone": SWITCH, "rings": RINGS, "metal": AUTO_OR_OFF}
_CHOICES |= {"outliers": OUTLIERS, "direction": DIRECTIONS}
_STEEPEST_TILT = 45  # degrees, beyond which the axis is horizontal


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct_volume` that change its result. Rows and columns are those of
    the binned scan, and its rows number the slices. `shifts` and `like` are digests."""

    first_row: int
    end_row: int
    size: int
    pixel_size: float
    every: int = 1
    center: float | None = None
    lam: float | str = "auto"
    method: str = "sr3"
    nonnegative: bool | None = None
    air: str = "auto"
    rings: str = "auto"
    pad: str = "auto"
    count_weights: bool | None = None
    bin: int = 1
    outliers: str = "auto"
    tilt: float | str = "auto"
    shifts: str = "auto"
    direction: str = "auto"
    size_may_grow: bool = True
    across_slices: str = "auto"
    edges: str = "auto"
    cone: str = "auto"
    hardening: str | list[float] = "auto"
    phase: str | float = "auto"  # in the scan's own pixels
    metal: str = "auto"
    survey_rows: list[int] | None = None  # the first and the end
    like: str | None = None
    given_shifts: np.ndarray | None = field(default=None, compare=False)  # (view, 2)

    @classmethod
    def from_user(cls, whole: Scan, **options: Any) -> tuple[Scan, "Settings"]:
        """The binned scan, and the checked keywords."""
        scan = whole.binned(factor := _checked_bin(options.get("bin", 1), whole))
        given, beam = options.get, scan.geometry()
        size = None if given("size") is None else _checks.integer(given("size"), "size", 1)
        beam.check_grid(grid := image_grid(beam, size, given("pixel_size")))
        first, end = _checked_rows(options.pop("rows", None), "rows", whole, factor)
        if (surveyed := given("survey_rows")) is not None:
            options["survey_rows"] = _checked_rows(surveyed, "survey_rows", whole, factor)
        physics = {name: options.pop(name, None) for name in ("delta_beta", "energy", "distance")}
        digest, shifts = _checked_shifts(given("shifts", "auto"), whole, factor)
        switches = [name for name in ("nonnegative", "count_weights") if given(name) is not None]
        options |= {name: bool(given(name)) for name in switches}
        options |= {"size": grid.shape[-1], "pixel_size": grid.pixel_size, "bin": factor}
        options |= {"size_may_grow": size is None, "shifts": digest, "given_shifts": shifts}
        options |= {
            "every": _checks.integer(given("every", 1), "every", 1),
            "center": _checked_center(given("center"), whole, factor),
            "lam": checked_lam(given("lam")),
            "tilt": _checked_tilt(given("tilt", "auto")),
            "hardening": checked_hardening(given("hardening", "auto")),
            "phase": checked_length(whole, given("phase", "auto"), **physics),
        }
        found = cls(first, end, **options)
        for name, choices in _CHOICES.items():
            _checks.choice(getattr(found, name), name, choices)
        check_priors(found.across_slices, found.edges, found.method)
        return scan, found

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "given_shifts"}

    @property
    def slices(self) -> range:
        return range(self.first_row, self.end_row)

    @property
    def views(self) -> slice:
        return slice(None, None, self.every)

    def for_slices(self, slices: range) -> "Settings":
        return replace(self, first_row=slices.start, end_row=slices.stop)

    def surveyed(self, scan: Scan) -> range:
        return range(*self.survey_rows or [scan.slices])

    def unbinned(self, place: float) -> float:
        """A row or a column, in the scan's own pixels."""
        return (place + 0.5) * self.bin - 0.5 if self.bin > 1 else place

    def known(self, scan: Scan) -> dict[str, Any]:
        """The decisions that the user or the scanner has made."""
        found: dict[str, Any] = {} if self.center is None else {"center": self.center}
        found |= {} if self.direction == "auto" else {"is_reversed": self.direction == "reversed"}
        found |= {"air": None} if self.air == "off" else {}
        found |= {"phase": 0.0} if self.phase == "off" else {}
        if self.tilt != "auto":
            found["slope"] = 0.0 if self.tilt == "off" else math.tan(math.radians(float(self.tilt)))
        shifts = scan.shifts if self.shifts == "auto" else self.given_shifts
        if shifts is not None or self.shifts == "off":
            both = np.zeros((2, 0)) if shifts is None else shifts.T
            found["shifts"], found["vertical_shifts"] = map(as_shifts, both)
        return found

    def overruled_geometry(self) -> list[str]:
        asked = {
            "center": self.center is not None,
            "tilt": self.tilt not in AUTO_OR_OFF,
            "shifts": self.shifts not in AUTO_OR_OFF,
            "direction": self.direction == "reversed",
            "cone='off'": self.cone == "off",
        }
        return [name for name, is_given in asked.items() if is_given]


def _checked_bin(factor: int, scan: Scan) -> int:
    if (factor := _checks.integer(factor, "bin", 1)) > max(1, scan.shape[2] // 2):
        raise ValueError(f"`bin` {factor} leaves too little of {scan.shape[2]} columns: use less")
    return factor


def _checked_rows(
    rows: slice | range | int | None, name: str, scan: Scan, factor: int
) -> list[int]:
    """The first and the end of the binned slices that hold these."""
    count, height = scan.slices, min(factor, scan.shape[1])
    if not isinstance(rows, slice | range):
        rows = slice(None) if rows is None else range(k := _checks.integer(rows, name, 0), k + 1)
    start, stop = rows.start or 0, count if rows.stop is None else rows.stop
    if rows.step not in (None, 1) or not 0 <= start < stop <= count:
        raise ValueError(
            f"`{name}` {start}:{stop} is not a run of the scan's rows: choose within 0:{count}"
        )
    available = scan.binned(factor).slices
    end = available if stop == count else min(-(-int(stop) // height), available)
    return [min(int(start) // height, end - 1), end]


def _checked_center(center: float | str | None, scan: Scan, factor: int) -> float | None:
    if center is None or center == "auto":
        return None
    if not 0 <= (center := _checks.number(center, "center")) <= scan.shape[2] - 1:
        raise ValueError(
            f"`center` {center:g} is off the detector: choose 0 to {scan.shape[2] - 1}"
        )
    return (center + 0.5) / factor - 0.5 if factor > 1 else center


def _checked_tilt(tilt: float | str) -> float | str:
    if isinstance(tilt, str):
        _checks.choice(tilt, "tilt", AUTO_OR_OFF)
    elif abs(tilt := _checks.number(tilt, "tilt")) > _STEEPEST_TILT:
        raise ValueError(f"`tilt` {tilt:g} is over {_STEEPEST_TILT}°: use `axis='horizontal'`")
    return tilt


def _checked_shifts(given: Any, scan: Scan, factor: int) -> tuple[str, np.ndarray | None]:
    """The setting, and any shifts across and along the axis, (view, 2), in binned pixels."""
    from sr3gpu.tomo.io.formats import read_shifts

    if isinstance(given, str) and given in AUTO_OR_OFF:
        return given, None
    is_file = isinstance(given, str | os.PathLike)
    name = os.fspath(given) if is_file else "shifts"
    table = read_shifts(Path(given).expanduser()) if is_file else given
    shifts = to_host(_checks.real_array(table, name))
    shifts = shifts[:, None] if shifts.ndim == 1 else shifts
    views, rows, columns = scan.shape
    if shifts.ndim != 2 or shifts.shape[1] > 2 or len(shifts) != views:
        raise ValueError(
            f"{name} has {len(np.atleast_1d(shifts))} shifts, of shape {shifts.shape}, for {views} "
            "projections: give one for each"
        )
    _checks.finite(shifts, name)
    shifts = np.pad(shifts.astype(float), [(0, 0), (0, 2 - shifts.shape[1])])
    if np.any(np.abs(shifts).max(axis=0) >= [columns, rows]):
        raise ValueError(f"{name} moves a view off the detector: give the shifts in pixels")
    return hashlib.sha256(shifts.tobytes()).hexdigest()[:16], shifts / factor
