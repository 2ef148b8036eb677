"""What the keys mean in Nikon's .xtekct, SkyScan's .log and Waygate's .pca."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sr3gpu.tomo.io.contents import millimetres
from sr3gpu.tomo.io.frames import ScanError
from sr3gpu.tomo.io.readers.ini import CURE, Entries

_LARGEST = 2**20  # bytes, beyond which a file is someone else's
_SQUARE = 0.01  # every SkyScan's calibration finds its pixels a few thousandths from square


class Setup(NamedTuple):
    """What all the files of one scan agree on, in millimetres and degrees."""

    spacing: float
    source_origin: float
    source_detector: float
    first_angle: float
    step: float | None
    views: float | None
    columns: float | None
    open_beam: float | None = None
    row_spacing: float | None = None


class Stated(NamedTuple):
    """A value for a field of `Contents`, and the key that it comes from."""

    value: float | None
    key: str


class Unused(NamedTuple):
    """Keys that change the geometry in a way that is not followed."""

    address: str  # a pattern for that of an `Entry`
    keyword: str  # of `load`, that can stand in for them
    neutral: float | str = 0
    tolerance: float = 0


class Maker(NamedTuple):
    setup: Callable[[Entries], Setup]
    alignment: Callable[[Entries, Setup, int, int], dict[str, Stated]]  # given rows and columns
    rows: str  # the key for their number
    unused: list[Unused]
    marks: tuple[str, ...] = ()  # keys of which it must have one, if others use its suffix too
    prefix: str | None = None  # the key for how the names of the frames start
    applied: tuple[str, ...] = ()  # keys that name flats and darks which the scanner has applied


def _nikon_unit(entries: Entries) -> float:
    if not (scale := millimetres(unit := entries.text("Units") or "mm")):
        raise ScanError(f"{entries.path} has the unknown Units {unit!r}: {CURE}")
    return scale


def _nikon(entries: Entries) -> Setup:
    scale, keys = _nikon_unit(entries), ("DetectorPixelSizeX", "SrcToObject", "SrcToDetector")
    spacing, origin, detector = (scale * entries.needed(key) for key in keys)
    return Setup(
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


def _nikon_alignment(entries: Entries, setup: Setup, rows: int, columns: int) -> dict[str, Stated]:
    """Newer files place the axis at the object, and older ones at the detector's two ends.
    Both hold zeros until the maker's program has found it."""
    scale = _nikon_unit(entries)
    keys = "CentreOfRotationTop", "CentreOfRotationBottom", "ObjectOffsetX"
    top, bottom, at_object = (scale * (entries.optional(key) or 0) for key in keys)
    offset = at_object * setup.source_detector / setup.source_origin or (top + bottom) / 2
    height = (entries.optional("DetectorPixelsY") or rows) * (setup.row_spacing or setup.spacing)
    roll, ends = entries.optional("ObjectRoll"), "CentreOfRotationTop and Bottom"
    return {
        "center": Stated(
            (columns - 1) / 2 + offset / setup.spacing if offset else None,
            "ObjectOffsetX" if at_object else ends,
        ),
        "roll": Stated(
            roll or math.degrees(math.atan2(bottom - top, height)) or None,
            "ObjectRoll" if roll else ends,
        ),
        "laminography": Stated(entries.optional("ObjectTilt") or None, "ObjectTilt"),
    }


def _skyscan(entries: Entries) -> Setup:
    origin, detector = (entries.needed(f"{part} to Source (mm)") for part in ("Object", "Camera"))
    # The size at the object is calibrated, and allows for binning and any optics.
    if "Image Pixel Size (um)" in entries or "Camera Pixel Size (um)" not in entries:
        micrometres = entries.needed("Image Pixel Size (um)") * detector / origin
    else:
        binning = re.match(r"\d*", entries.text("Camera binning") or "")
        micrometres = entries.needed("Camera Pixel Size (um)") * int((binning and binning[0]) or 1)
    return Setup(
        micrometres / 1000,
        origin,
        detector,
        first_angle=entries.optional("Scanning Start Angle") or 0,
        step=entries.needed("Rotation Step (deg)", signed=True),
        views=entries.optional("Number of Files"),
        columns=entries.optional("Number of Columns"),
    )


def _skyscan_alignment(entries: Entries, *_: object) -> dict[str, Stated]:
    rotation = "Image Rotation" if "Image Rotation" in entries else "Camera Rotation"
    row = Stated(entries.optional("Optical Axis (line)"), "Optical Axis (line)")
    return {"optical_row": row, "roll": Stated(entries.optional(rotation) or None, rotation)}


def _waygate(entries: Entries) -> Setup:
    origin, detector = entries.needed("FOD"), entries.needed("FDD")
    # PixelsizeX is the panel's own, whereas the voxel allows for any binning.
    magnification = detector / origin
    views = entries.needed("[CT] NumberImages")  # as the calibration has a number of its own
    return Setup(
        entries.needed("VoxelSizeX") * magnification,
        origin,
        detector,
        first_angle=0,
        step=entries.needed("[CT] RotationSector", signed=True) / views,
        views=views,
        columns=entries.optional("[Image] DimX"),
        open_beam=entries.optional("[Image] FreeRay"),
        row_spacing=(entries.optional("VoxelSizeY") or 0) * magnification,
    )


def _waygate_alignment(entries: Entries, *_: object) -> dict[str, Stated]:
    column, correction = (entries.optional(f"[Geometry] {key}") for key in ("cx", "CalibValue"))
    center = Stated(None if column is None else column + (correction or 0), "cx")
    return {"optical_row": Stated(entries.optional("[Geometry] cy"), "cy"), "center": center}


_HELIX = Unused(r".*/.*(heli[cx]|spiral).*|.*(heli[cx]|spiral).*/(active|enabled?)", "vectors")
_MAKERS = {
    ".xtekct": Maker(
        _nikon,
        _nikon_alignment,
        "DetectorPixelsY",
        [
            _HELIX,
            Unused(".*/detectoroffsetx", "vectors"),
            Unused(".*/(detector|object)offsety", "center_row"),
        ],
        prefix="Name",
    ),
    ".log": Maker(
        _skyscan,
        _skyscan_alignment,
        "Number of Rows",
        [
            _HELIX,
            Unused(".*/scanningtrajectory", "vectors", "round"),
            Unused(".*/imagecroporiginy", "center_row"),
            Unused(".*/cameraxyratio", "row_spacing", 1, _SQUARE),
        ],
        marks=("Object to Source (mm)", "Rotation Step (deg)", "Camera Pixel Size (um)"),
        prefix="Filename Prefix",
    ),
    ".pca": Maker(
        _waygate,
        _waygate_alignment,
        "[Image] DimY",
        [
            _HELIX,
            Unused("trajectory/active|ct/norotation|geometry/detectorrot", "vectors"),
            Unused("geometry/tilt", "laminography"),
        ],
        marks=("FOD", "FDD", "VoxelSizeX", "RotationSector"),
        applied=("GainImg", "MGainImg", "OffsetImg"),
    ),
}
SUFFIXES = tuple(_MAKERS)


def recognised(path: Path) -> tuple[Maker, Entries] | None:
    maker = _MAKERS[path.suffix.lower()]
    if maker.marks and path.stat().st_size > _LARGEST:
        return None
    entries = Entries(path)
    return (maker, entries) if not maker.marks or any(k in entries for k in maker.marks) else None
