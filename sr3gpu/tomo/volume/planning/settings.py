"""What a user asks of a volume."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu.backends import to_host
from sr3gpu.tomo.alignment import DIRECTIONS
from sr3gpu.tomo.choosing.chooser import check_priors
from sr3gpu.tomo.corrections import OUTLIERS, RINGS, SWITCH
from sr3gpu.tomo.geometry import Geometry, image_grid
from sr3gpu.tomo.io import Scan

AUTO_OR_OFF = ("auto", "off")
_STEEPEST_TILT = 45  # degrees, beyond which the axis is horizontal
_VISIBLE_SMEAR = 0.5  # rows: a ray that climbs less stays within its slice


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct_volume` that change its result. Rows and columns are those of
    the binned scan, and its rows number the slices. `shifts` is a digest of any that were given."""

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

    def __post_init__(self) -> None:
        for name, options in [
            ("air", SWITCH),
            ("pad", SWITCH),
            ("cone", SWITCH),
            ("rings", RINGS),
            ("metal", AUTO_OR_OFF),
            ("outliers", OUTLIERS),
            ("direction", DIRECTIONS),
        ]:
            _checks.choice(getattr(self, name), name, options)
        check_priors(self.across_slices, self.edges, self.method)

    @property
    def slices(self) -> range:
        return range(self.first_row, self.end_row)

    @property
    def views(self) -> slice:
        return slice(None, None, self.every)

    def in_scan_columns(self, column: float) -> float:
        return (column + 0.5) * self.bin - 0.5 if self.bin > 1 else column


def uses_cone(scan: Scan, settings: Settings) -> bool:
    """Whether rays are followed across slices."""
    if scan.has_vectors:
        asked = {
            "center": settings.center is not None,
            "tilt": settings.tilt not in AUTO_OR_OFF,
            "shifts": settings.shifts not in AUTO_OR_OFF,
            "direction": settings.direction == "reversed",
            "cone='off'": settings.cone == "off",
        }
        if conflicts := [f"`{name}`" for name, is_given in asked.items() if is_given]:
            raise ValueError(f"`vectors` give the whole geometry: drop {' and '.join(conflicts)}")
        return True
    if settings.cone == "auto":
        return bool(scan.laminography) or scan.smear(settings.slices) > _VISIBLE_SMEAR
    return settings.cone == "on"


def checked_bin(factor: int, scan: Scan) -> int:
    if (factor := _checks.integer(factor, "bin", 1)) > max(1, scan.shape[2] // 2):
        raise ValueError(f"`bin` {factor} leaves too little of {scan.shape[2]} columns: use less")
    return factor


def checked_rows(rows: slice | range | int | None, scan: Scan, factor: int) -> tuple[int, int]:
    """The binned rows that hold these."""
    count, height = scan.slices, min(factor, scan.shape[1])
    if not isinstance(rows, slice | range):
        rows = (
            slice(None) if rows is None else range(row := _checks.integer(rows, "rows", 0), row + 1)
        )
    start, stop = rows.start or 0, count if rows.stop is None else rows.stop
    if rows.step not in (None, 1) or not 0 <= start < stop <= count:
        raise ValueError(
            f"`rows` {start}:{stop} is not a run of the scan's rows: choose within 0:{count}"
        )
    available = scan.binned(factor).slices if scan.has_vectors else count // height
    end = available if stop == count else min(-(-int(stop) // height), available)
    return min(int(start) // height, end - 1), end


def checked_center(center: float | str | None, scan: Scan, factor: int) -> float | None:
    if center is None or center == "auto":
        return None
    if not 0 <= (center := _checks.number(center, "center")) <= scan.shape[2] - 1:
        raise ValueError(
            f"`center` {center:g} is off the detector: choose 0 to {scan.shape[2] - 1}"
        )
    return (center + 0.5) / factor - 0.5 if factor > 1 else center


def checked_tilt(tilt: float | str) -> float | str:
    if isinstance(tilt, str):
        _checks.choice(tilt, "tilt", AUTO_OR_OFF)
    elif abs(tilt := _checks.number(tilt, "tilt")) > _STEEPEST_TILT:
        raise ValueError(f"`tilt` {tilt:g} is over {_STEEPEST_TILT}°: use `axis='horizontal'`")
    return tilt


def checked_shifts(given: Any, scan: Scan, factor: int) -> tuple[str, np.ndarray | None]:
    """The setting, and any shifts across and along the axis, (view, 2), in binned pixels."""
    from sr3gpu.tomo.io.formats import read_shifts

    if isinstance(given, str) and given in AUTO_OR_OFF:
        return given, None
    is_file = isinstance(given, str | os.PathLike)
    name = os.fspath(given) if is_file else "shifts"
    shifts = to_host(
        _checks.real_array(read_shifts(Path(given).expanduser()) if is_file else given, name)
    )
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


def checked_grid(
    geometry: Geometry, size: int | None, pixel_size: float | None
) -> tuple[int, float]:
    size = None if size is None else _checks.integer(size, "size", 1)
    geometry.check_grid(grid := image_grid(geometry, size, pixel_size))
    return grid.shape[-1], grid.pixel_size
