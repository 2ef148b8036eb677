"""Text files beside the images that describe them: Nikon's .xtekct, SkyScan's .log, and the .rawtlt
or .tlt of a tilt series."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import Angles, Contents, millimetres
from sr3gpu.tomo.io.frames import ScanError
from sr3gpu.tomo.io.readers import number_text

SUFFIXES = (".xtekct", ".log")
_LARGEST = 2**20  # bytes, beyond which a .log is someone else's
_OF_A_SKYSCAN = "Object to Source (mm)", "Rotation Step (deg)", "Camera Pixel Size (um)"
_CURE = "correct it, or give `angles`, `spacing`, `source_origin` and `source_detector`"


class _Entries:
    """Lines of ``key=value``. Keys are compared by their letters and digits alone."""

    def __init__(self, path: Path) -> None:
        self.path, self._values, section = path, defaultdict[str, list[str]](list), ""
        for line in number_text.lines_of(path, keep="[]"):
            key, has_value, value = line.partition("=")
            if line.strip().startswith("["):
                section = _squeezed(line)
            elif (
                has_value and not key.strip().startswith((";", "#")) and section != "reconstruction"
            ):
                self._values[_squeezed(key)].append(value.strip(" \t;,"))

        texts = [text for values in self._values.values() for text in values]
        self._has_points = any("." in text and number_text.number(text) for text in texts)

    def __contains__(self, key: str) -> bool:
        return _squeezed(key) in self._values

    def text(self, key: str) -> str | None:
        if len(values := list(dict.fromkeys(self._values.get(_squeezed(key), [])))) > 1:
            raise ScanError(f"{self.path} gives {key} as both {values[0]} and {values[1]}: {_CURE}")
        return values[0] if values else None

    def optional(self, key: str) -> float | None:
        if (text := self.text(key)) is None:
            return None
        may_be_thousands = self._has_points and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text)
        if (value := number_text.number(text)) is None or may_be_thousands:
            raise ScanError(f"{key} in {self.path} is {text!r}, not a plain number: {_CURE}")
        return value

    def needed(self, key: str, signed: bool = False) -> float:
        if not (value := self.optional(key)) or (value < 0 and not signed):
            raise ScanError(f"{self.path} gives no {'' if signed else 'positive '}{key}: {_CURE}")
        return value


def _squeezed(key: str) -> str:
    return re.sub(r"[^a-z0-9]", "", re.sub("[µμ]", "u", key.lower()))


class _Setup(NamedTuple):
    """Lengths are in millimetres, and angles in degrees."""

    spacing: float
    source_origin: float
    source_detector: float
    first_angle: float
    step: float | None
    views: float | None
    columns: float | None
    open_beam: float | None = None
    optical_row: float | None = None
    row_spacing: float | None = None


def _nikon(entries: _Entries) -> _Setup:
    if not (scale := millimetres(unit := entries.text("Units") or "mm")):
        raise ScanError(f"{entries.path} has the unknown Units {unit!r}: {_CURE}")
    keys = "DetectorPixelSizeX", "SrcToObject", "SrcToDetector"
    spacing, origin, detector = (scale * entries.needed(key) for key in keys)
    return _Setup(
        spacing,
        origin,
        detector,
        first_angle=entries.optional("InitialAngle") or 0,
        step=entries.optional("AngularStep"),
        views=entries.optional("Projections"),
        columns=entries.optional("DetectorPixelsX"),
        open_beam=entries.optional("WhiteLevel"),
        row_spacing=scale * (entries.optional("DetectorPixelSizeY") or 0),
    )


def _skyscan(entries: _Entries) -> _Setup:
    origin, detector = (entries.needed(f"{part} to Source (mm)") for part in ("Object", "Camera"))
    # The size at the object is calibrated, and allows for binning and any optics.
    if "Image Pixel Size (um)" in entries or "Camera Pixel Size (um)" not in entries:
        micrometres = entries.needed("Image Pixel Size (um)") * detector / origin
    else:
        binning = re.match(r"\d*", entries.text("Camera binning") or "")
        micrometres = entries.needed("Camera Pixel Size (um)") * int((binning and binning[0]) or 1)
    return _Setup(
        micrometres / 1000,
        origin,
        detector,
        first_angle=entries.optional("Scanning Start Angle") or 0,
        step=entries.needed("Rotation Step (deg)", signed=True),
        views=entries.optional("Number of Files"),
        columns=entries.optional("Number of Columns"),
        optical_row=entries.optional("Optical Axis (line)"),
    )


def _setup_in(path: Path) -> _Setup | None:
    if path.suffix.lower() == ".xtekct":
        return _nikon(_Entries(path))
    if (size := path.stat().st_size) > _LARGEST:
        return None
    if not size:
        _checks.warn(f"{path} is empty: if it is a SkyScan's, copy it again for the geometry")
    entries = _Entries(path)
    return _skyscan(entries) if any(key in entries for key in _OF_A_SKYSCAN) else None


def beside(path: Path, contents: Contents) -> list[Path]:
    """The files that may describe a scan, which is the folder or file at `path`."""
    folders = {path, contents.files[0].parent} if path.is_dir() else {path.parent}
    found = sorted(
        file
        for folder in folders
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES and not file.name.startswith(".") and file.is_file()
    )
    return found if path.is_dir() else [file for file in found if file.stem == path.stem]


def add_setup(contents: Contents, files: list[Path], needs_angles: bool) -> None:
    """Take the geometry from whichever of these files are a scanner's."""
    setups = {file: setup for file in files if (setup := _setup_in(file))}
    if not setups:
        return
    (path, setup), *others = setups.items()
    for other, its_setup in others:
        if its_setup != setup:
            raise ScanError(f"{path} and {other.name} disagree: give the right one as the scan")
    views, _, columns = contents.projections.shape
    if setup.columns and setup.columns != columns:
        raise ScanError(
            f"{path} is for {setup.columns:g} columns, but there are {columns}: {_CURE}"
        )
    if setup.source_detector < setup.source_origin:
        raise ScanError(f"{path} puts the detector between the source and the object: {_CURE}")
    contents.spacing, contents.source_origin, contents.source_detector = setup[:3]
    contents.unit, contents.optical_row = "mm", setup.optical_row
    contents.take_row_spacing(setup.row_spacing)
    if contents.projections.dtype.kind in "ui":
        contents.values, contents.open_beam = "counts", setup.open_beam
    contents.files.append(path)
    contents.notes.append(f"geometry from {path.name}")
    if needs_angles:
        contents.angles = _measured_angles(path, contents) or _even_angles(path, setup, views)


def _even_angles(path: Path, setup: _Setup, views: int) -> Angles:
    if not setup.step:
        raise ScanError(f"{path} gives no AngularStep: {_CURE}")
    # Both makers may add a last view that repeats the first.
    if setup.views and abs(setup.views - views) > 1:
        raise ScanError(f"{path} lists {setup.views:g} projections, but there are {views}: {_CURE}")
    return Angles(setup.first_angle + setup.step * np.arange(views), "degrees", path.name)


def _measured_angles(path: Path, contents: Contents) -> Angles | None:
    """From the tables that a Nikon scanner may write, which follow some lines about the scan."""
    for name in (f"{path.stem}_ctdata.txt", "_ctdata.txt", f"{path.stem}.ang"):
        if (table := path.with_name(name)).is_file():
            lines = [line.replace(":", "") for line in number_text.lines_of(table)]
            heads = [k for k, line in enumerate(lines) if "angle" in line.lower()]
            lines[: max(heads, default=0)] = [""] * max(heads, default=0)
            values = number_text.angles_in(lines, table).values
            if len(values) - contents.projections.shape[0] in (0, 1):
                contents.files.append(table)
                return Angles(values[: contents.projections.shape[0]], "degrees", name)
    return None


def add_tilt_angles(contents: Contents, path: Path) -> None:
    """A .tlt holds the angles of a .rawtlt after alignment has refined them."""
    for suffix in (".tlt", ".rawtlt", ".TLT", ".RAWTLT"):
        if (file := path.with_suffix(suffix)).is_file():
            angles = number_text.angles_from_file(file)
            contents.angles = Angles(angles.values, angles.unit or "degrees", file.name)
            contents.files.append(file)
            return
