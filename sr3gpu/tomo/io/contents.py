"""What a reader finds in a file."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu.tomo.io.frames import Frames

STEEPEST = 90  # degrees of laminography, at which the axis would lie along the beam
_METRES = r"(m|met(er|re)s?)"
_LENGTHS = {
    _METRES: 1e3,
    rf"c(enti)?{_METRES}": 10.0,
    rf"m(illi)?{_METRES}": 1.0,
    rf"([uµμ]|micro){_METRES}|microns?": 1e-3,
    rf"n(ano)?{_METRES}": 1e-6,
    "[aå]ngstr[oö]ms?|å": 1e-7,
}
_GEOMETRY = (
    *("angles", "spacing", "aspect", "unit", "source_origin", "source_detector", "optical_row"),
    *("center", "roll", "laminography", "shifts", "vectors"),
)


@dataclass
class Angles:
    values: np.ndarray
    unit: str | None  # "degrees" or "radians", if the source says
    source: str


@dataclass
class Contents:
    format: str
    projections: Frames
    files: list[Path]  # all that the scan is read from
    angles: Angles | None = None
    flats: Frames | None = None
    darks: Frames | None = None
    flat_times: np.ndarray | None = None  # counted in views: −0.5 is before the first
    open_beam: float | None = None  # the counts of air, where a scanner has applied the flat
    values: str | None = None  # "counts" or "line-integrals", if the format says
    spacing: float | None = None
    aspect: float = 1.0  # the pitch of the rows over that of the columns
    unit: str | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    optical_row: float | None = None  # where a cone's central ray falls; by default the middle
    center: float | None = None  # the axis's column, for data that cannot show it
    roll: float | None = None  # of the detector, in degrees, with the sign of `tilt`
    laminography: float = 0.0  # degrees by which the last row's end of the axis leans to the source
    shifts: np.ndarray | None = None  # (view, 2), in pixels, as `reconstruct_volume` takes them
    vectors: np.ndarray | None = None  # (view, 12), as `VectorGeometry` takes them for a cone
    parallel: bool = False  # as it takes this too
    arrays: list[Frames] = field(default_factory=list)  # those that no file holds
    frame_names: list[str] = field(default_factory=list)  # where each frame has a file
    sidecars: list[Path] = field(default_factory=list)  # files that may hold the geometry
    notes: list[str] = field(default_factory=list)
    options: tuple[object, ...] = ()  # what the user said about how to read it
    given: dict[str, Any] = field(default_factory=dict)  # the keywords that `load` was given

    def with_frames(self, change: Callable[[Frames], Frames]) -> "Contents":
        flats, darks = (frames and change(frames) for frames in (self.flats, self.darks))
        return replace(self, projections=change(self.projections), flats=flats, darks=darks)

    def without_geometry(self) -> "Contents":
        blank = Contents(self.format, self.projections, self.files)
        return replace(self, **{name: getattr(blank, name) for name in _GEOMETRY})

    def take_row_spacing(self, spacing: float | None) -> None:
        """As a file gives it, in the unit of the columns'."""
        if self.spacing and spacing and 0 < spacing < np.inf:
            self.aspect = float(f"{spacing / self.spacing:.6g}")  # files round the two apart

    def describe(self, radians: np.ndarray | None) -> Iterator[tuple[str, str]]:
        (views, rows, detectors), dtype = self.projections.shape, self.projections.dtype.name
        yield "Format", self.format
        yield "Projections", f"{views} views × {rows} rows × {detectors} detectors, {dtype}"
        for label, frames in [("Flats", self.flats), ("Darks", self.darks)]:
            yield label, "none" if frames is None else str(frames.shape[0])
        if radians is None or self.angles is None:
            yield "Angles", "none: give `angles=0:180`, `angles=0:360:inclusive` or `angles=FILE`"
        else:
            (first, last), source = np.rad2deg(radians[[0, -1]]), self.angles.source
            yield "Angles", f"{first:g}° to {last:g}°, from {source}, read as {self.angles.unit}"
        pitch = self.spacing and f"{self.spacing:g} {self.unit or ''}"
        yield "Pitch", pitch or "not given, so lengths are in pixels"
        if self.aspect != 1:
            yield "Row pitch", f"{self.aspect:g} times that of the columns"
        if self.source_origin is None:
            yield "Beam", "parallel"
        else:
            axis, detector = self.source_origin, self.source_detector
            beam = "fan" if rows == 1 else "cone"
            yield "Beam", f"{beam}, source to axis {axis:g}, source to detector {detector:g}"
        yield from self._describe_alignment()
        yield from (("Note", note) for note in self.notes)

    def _describe_alignment(self) -> Iterator[tuple[str, str]]:
        if self.vectors is not None:
            yield "Orbit", "a vector for each view, of which the lengths above are means"
        if self.optical_row is not None:
            yield "Central ray", f"meets row {self.optical_row:g}"
        if self.laminography:
            yield "Laminography", f"the axis leans by {self.laminography:g}°"
        if self.center is not None:
            yield "Given centre", f"column {self.center:g}"
        if self.roll is not None:
            yield "Given roll", f"{self.roll:g}°"
        if self.shifts is not None:
            across, along = np.abs(self.shifts).max(axis=0)
            yield "Given shifts", f"up to {across:.3g} columns and {along:.3g} rows"


def millimetres(unit: str) -> float | None:
    """In the unit of length that is so named."""
    name = unit.strip(" \0[]").lower()
    return next((size for names, size in _LENGTHS.items() if re.fullmatch(names, name)), None)


def angle_unit(text: str) -> str | None:
    """The unit that an attribute or a header names."""
    words = re.findall(r"[a-z]+|°", text.lower())
    if {"deg", "degs", "degree", "degrees", "°"} & set(words):
        return "degrees"
    return "radians" if {"rad", "rads", "radian", "radians"} & set(words) else None
