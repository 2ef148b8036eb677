"""Scan files, with a module for each format."""

import os
import warnings
from pathlib import Path

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.io.contents import Angles, Contents
from sr3gpu.tomo.io.frames import ScanError
from sr3gpu.tomo.io.scan import Scan

__all__ = ["Scan", "load"]

PathLike = str | os.PathLike[str]
ANGLE_UNITS, VALUES = ("degrees", "radians"), ("counts", "line-integrals")


def load(
    path: PathLike,
    *,
    angles: Array | PathLike | None = None,
    angle_unit: str | None = None,
    dataset: str | None = None,
    flats: PathLike | None = None,
    darks: PathLike | None = None,
    transpose: bool = False,
    values: str | None = None,
    spacing: float | None = None,
    source_origin: float | None = None,
    source_detector: float | None = None,
) -> Scan:
    """Open a Data Exchange, NeXus, HDF5, TIFF, NumPy or MATLAB scan, or a folder of TIFF files.

    The keywords supply what the file lacks, or override what it says.

    Args:
        angles: An array in radians. Or, in degrees, a file, a dataset of the scan, or a range
            such as ``"0:180"`` or ``"0:360:inclusive"``.
        angle_unit: ``"degrees"`` or ``"radians"``.
        dataset: The HDF5 dataset or MATLAB variable that holds the projections.
        flats: A file, a folder, a pattern, or a dataset of the scan. Likewise `darks`.
        transpose: The array is stored as (detector, angle), or as (row, angle, detector).
        values: ``"counts"``, which includes transmissions, or ``"line-integrals"``.
        spacing: The detector's pitch.
        source_origin: With `source_detector`, makes the beam a fan. Both are in the unit of
            `spacing`, or in pixels if there is none.
    """
    from sr3gpu.tomo.io import formats

    for value, name, options in [
        (angle_unit, "angle_unit", ANGLE_UNITS),
        (values, "values", VALUES),
    ]:
        if value is not None:
            _checks.choice(value, name, options)
    path = Path(path).expanduser().absolute()
    given = {
        name: os.fspath(source) for name, source in [("flats", flats), ("darks", darks)] if source
    }
    files = {name: formats.calibration_files(path, source) for name, source in given.items()}
    taken = [file.absolute() for group in files.values() for file in group]
    contents = formats.read_scan(path, dataset, transpose, files)
    contents.files += taken
    shape = contents.projections.shape

    for name, source in given.items():
        group = [file.absolute() for file in files[name]]
        setattr(contents, name, formats.read_calibration(path, source, group, shape[1]))
    for name in ("flats", "darks"):
        if (frames := getattr(contents, name)) and frames.shape[1:] != shape[1:]:
            raise ScanError(
                f"the {name} have shape {frames.shape[1:]} and the projections {shape[1:]}: "
                "use ones that match"
            )
    if isinstance(angles, str | os.PathLike):
        contents.angles, read = formats.read_angles(path, os.fspath(angles), shape[0])
        contents.files += [file.absolute() for file in read]
        contents.angles.values = contents.projections.own_entries(contents.angles.values)
    elif angles is not None:
        contents.angles = Angles(
            to_host(_checks.real_array(angles, "angles")).ravel(), "radians", "angles"
        )
    contents.values = values or contents.values
    contents.options = (
        dataset,
        bool(transpose),
        values,
        {k: [f.name for f in files[k]] or v for k, v in given.items()},
    )
    _set_lengths(
        contents, spacing=spacing, source_origin=source_origin, source_detector=source_detector
    )
    return Scan(path, contents, _radians(contents, angle_unit))


def _set_lengths(contents: Contents, **lengths: float | None) -> None:
    for name, length in lengths.items():
        if length is not None:
            setattr(contents, name, _checks.positive(length, name))
    if lengths["spacing"] is not None:
        contents.unit = None
    if (contents.source_origin is None) != (contents.source_detector is None):
        raise ScanError(
            "a fan beam needs both distances: give --source-origin and --source-detector"
        )


def _radians(contents: Contents, unit: str | None) -> np.ndarray | None:
    if (angles := contents.angles) is None:
        return None
    (views, rows, detectors), count = contents.projections.shape, len(angles.values)
    if count != views:
        hint = (
            "add --transpose"
            if count == (detectors if rows == 1 else rows)
            else "give one angle for each"
        )
        raise ScanError(f"{angles.source} has {count} angles for {views} projections: {hint}")
    _checks.finite(angles.values, f"the angles of {angles.source}")
    span, stated = np.ptp(angles.values), unit or angles.unit
    if views > 1 and span == 0:
        raise ScanError(
            f"the angles of {angles.source} are all the same: give the real ones with --angles"
        )
    if unit is None and stated != "radians" and 0 < span < 6.4:
        taken = "are marked as degrees" if stated else "were taken for radians"
        warnings.warn(
            f"the angles of {angles.source} span only {span:.3g}, and {taken}: "
            "set --angle-unit to be sure",
            stacklevel=3,
        )
        stated = stated or "radians"
    if stated == "radians" and unit is None and span > 40:
        raise ScanError(
            f"the angles of {angles.source} are given as radians, but span {span:.0f}: "
            "set --angle-unit"
        )
    angles.unit = stated or "degrees"
    return angles.values.astype(float) if stated == "radians" else np.deg2rad(angles.values)
