"""Text files beside the images that describe them: a lab scanner's settings, and the .rawtlt or
.tlt of a tilt series."""

import re
from collections.abc import Collection
from pathlib import Path, PureWindowsPath

import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import STEEPEST, Angles, Contents
from sr3gpu.tomo.io.frames import ScanError
from sr3gpu.tomo.io.readers import makers, number_text
from sr3gpu.tomo.io.readers.ini import CURE, Entries
from sr3gpu.tomo.io.readers.makers import Maker, Setup

_FEWEST_DIGITS = 4  # to which scanners pad the number of a frame
_KEYWORDS = {"optical_row": "center_row", "laminography": "laminography"}  # that override a field
_MOST_ROLL = 45  # degrees, past which rows would be columns
_OFF = ("", "off", "no", "false", "none")


def within(*folders: Path) -> list[Path]:
    """The files that may be a scanner's."""
    return sorted(
        file
        for folder in set(folders)
        for file in folder.glob("*")
        if file.suffix.lower() in makers.SUFFIXES
        and not file.name.startswith(".")
        and file.is_file()
    )


def frames_of(path: Path, images: list[Path]) -> list[Path]:
    """Those of the images that a scanner has named as this file's projections."""
    if not (found := makers.recognised(path)):
        return []
    maker, entries = found
    # People rename a scan's files, and leave what is written in them.
    for prefix in [*(entries.texts(maker.prefix) if maker.prefix else []), path.stem]:
        name = re.compile(rf"{re.escape(prefix)}[-_ ]?(\d{{{_FEWEST_DIGITS},}})", re.IGNORECASE)
        numbers = {image: match[1] for image in images if (match := name.fullmatch(image.stem))}
        beside = {image: n for image, n in numbers.items() if image.parent == path.parent}
        numbers = beside or {i: n for i, n in numbers.items() if i.parent.parent == path.parent}
        if len(numbers) > 1 and len({image.parent for image in numbers}) == 1:
            # More digits belong to a longer prefix, unless the numbers have run out.
            digits = min(map(len, numbers.values()))
            overflows = "9" * digits in numbers.values()
            return [image for image, n in numbers.items() if len(n) == digits or overflows]
    return []


def applied_calibrations(path: Path) -> list[str]:
    """The names of flats and darks that the frames have been corrected by already."""
    if not (found := makers.recognised(path)):
        return []
    maker, entries = found
    return [PureWindowsPath(text).stem for key in maker.applied for text in entries.texts(key)]


def add_setup(contents: Contents, files: list[Path], given: Collection[str]) -> None:
    """Take the geometry from whichever of these files are a scanner's.

    `given` holds the keywords of `load` that the user has set.
    """
    for file in files:
        if not file.stat().st_size and not makers.recognised(file):
            _checks.warn(f"{file} is empty: if it is a scanner's, copy it again for the geometry")
    if not (found := [pair for file in files if (pair := makers.recognised(file))]):
        return
    (maker, entries), *others = found
    path, setup = entries.path, maker.setup(entries)
    for its_maker, other in others:
        if its_maker.setup(other) != setup:
            raise ScanError(
                f"{path} and {other.path.name} disagree: give the right one as the scan"
            )
    views, _, columns = contents.projections.shape
    if setup.columns and setup.columns != columns:
        raise ScanError(f"{path} is for {setup.columns:g} columns, but there are {columns}: {CURE}")
    if setup.source_detector < setup.source_origin:
        raise ScanError(
            f"{path} puts the detector at {setup.source_detector:g} mm, between the source and the "
            f"object at {setup.source_origin:g} mm: {CURE}"
        )
    contents.spacing, contents.source_origin, contents.source_detector = setup[:3]
    contents.unit = "mm"
    contents.take_row_spacing(setup.row_spacing)
    if contents.projections.dtype.kind in "ui":
        contents.values, contents.open_beam = "counts", setup.open_beam
    contents.files.append(path)
    contents.notes.append(f"geometry from {path.name}")
    if "angles" not in given:
        contents.angles = _measured_angles(path, contents) or _even_angles(path, setup, views)
    _add_alignment(contents, maker, entries, setup, given)
    _warn_of_unused_keys(maker, entries, given)


def _add_alignment(
    contents: Contents, maker: Maker, entries: Entries, setup: Setup, given: Collection[str]
) -> None:
    path, (_, rows, columns) = entries.path, contents.projections.shape
    stated = maker.alignment(entries, setup, rows, columns)
    if (height := entries.optional(maker.rows)) and height != rows:
        stated.pop("optical_row", None)
        if "center_row" not in given:
            _checks.warn(
                f"{path} is for {height:g} rows, but there are {rows}, so the central ray is taken "
                "to meet the middle one: if it does not, give `center_row`"
            )
    # A detector may be moved aside, but not by much more than its own size.
    size = max(rows, columns)
    ranges = dict.fromkeys(["optical_row", "center"], (-size, 2 * size))
    ranges |= {"roll": (-_MOST_ROLL, _MOST_ROLL), "laminography": (-STEEPEST, STEEPEST)}
    for field, (value, key) in stated.items():
        if value is None or (keyword := _KEYWORDS.get(field)) in given:
            continue
        if not ranges[field][0] < value < ranges[field][1]:
            advice = f"correct it, or give `{keyword}`" if keyword else CURE
            raise ScanError(f"{key} in {path} comes to {value:g}, which no scan can have: {advice}")
        if "axis" in given:
            _checks.warn(f"{key} in {path} is not used, as it is for a vertical `axis`")
        else:
            setattr(contents, field, value)


def _warn_of_unused_keys(maker: Maker, entries: Entries, given: Collection[str]) -> None:
    for entry in entries:
        rule = next((r for r in maker.unused if re.fullmatch(r.address, entry.address)), None)
        if rule is None or rule.keyword in given or entry.value.lower() in (*_OFF, rule.neutral):
            continue
        value, neutral = number_text.number(entry.value), rule.neutral
        if value is None or isinstance(neutral, str) or abs(value - neutral) > rule.tolerance:
            _checks.warn(
                f"{entries.path} has {entry.key}={entry.value} under [{entry.section}], "
                f"which changes the geometry but is not used: give `{rule.keyword}` to allow for it"
            )


def _even_angles(path: Path, setup: Setup, views: int) -> Angles:
    if not setup.step:
        raise ScanError(f"{path} gives no AngularStep: {CURE}")
    # Every maker may add a last view that repeats the first.
    if setup.views and abs(setup.views - views) > 1:
        raise ScanError(f"{path} lists {setup.views:g} projections, but there are {views}: {CURE}")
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
