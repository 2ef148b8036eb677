"""Scan files, with a module for each format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.io.contents import Angles, Contents
from sr3gpu.tomo.io.frames import InMemory, Layout, ScanError
from sr3gpu.tomo.io.rearranged import Turned
from sr3gpu.tomo.io.scan import Scan

__all__ = ["Scan", "load"]

PathLike = str | os.PathLike[str]
ANGLE_UNITS, VALUES = ("degrees", "radians"), ("counts", "line-integrals")
AXES = ("vertical", "horizontal")
_A_TURN = 6.4  # in radians, with some room. A scan that spans so few degrees is unheard of
_TOO_MANY_RADIANS = 40  # six turns, which are more likely to be degrees


def load(
    path: PathLike | Array,
    *,
    angles: Array | PathLike | None = None,
    angle_unit: str | None = None,
    dataset: str | None = None,
    flats: PathLike | Array | None = None,
    darks: PathLike | Array | None = None,
    transpose: bool = False,
    axis: str = "vertical",
    values: str | None = None,
    spacing: float | None = None,
    row_spacing: float | None = None,
    source_origin: float | None = None,
    source_detector: float | None = None,
) -> Scan:
    """Open a scan's file or folder, or take an array: a sinogram, or (angle, row, detector).

    The keywords supply what the file lacks, or override what it says.

    Args:
        angles: An array in radians. Or, in degrees, a file, a dataset of the scan, or a range
            such as ``"0:180"`` or ``"0:360:inclusive"``.
        angle_unit: ``"degrees"`` or ``"radians"``.
        dataset: The HDF5 dataset, or the MATLAB or .npz variable, that holds the projections.
        flats: An array, a file, a folder, a pattern, or a dataset of the scan. Likewise `darks`.
        transpose: The array is stored as (detector, angle), or as (row, angle, detector).
        axis: ``"horizontal"`` if the rotation axis runs along the rows of a frame.
        values: ``"counts"``, which includes transmissions, or ``"line-integrals"``.
        spacing: The detector's pitch.
        row_spacing: Its pitch along the axis, where that differs.
        source_origin: With `source_detector`, makes the beam a fan. Both are in the unit of
            `spacing`, or in pixels if there is none.
    """
    from sr3gpu.tomo.io import formats
    from sr3gpu.tomo.io.readers import sidecars

    _checks.choice(axis, "axis", AXES)
    _checks.choice(angle_unit or ANGLE_UNITS[0], "angle_unit", ANGLE_UNITS)
    _checks.choice(values or VALUES[0], "values", VALUES)
    calibrations: dict[str, Any] = {"flats": flats, "darks": darks}
    named = {k: os.fspath(v) for k, v in calibrations.items() if _is_path(v) and os.fspath(v)}
    file = Path(path).expanduser().absolute() if _is_path(path) else None
    described_by = []
    if file and file.suffix.lower() in sidecars.SUFFIXES and formats.kind_of(file) is None:
        described_by, file = [file], file.parent
    files = {name: formats.calibration_files(file, source) for name, source in named.items()}

    if file:
        contents = formats.read_scan(file, dataset, transpose, files)
    else:
        stack = _indexable(path, "the scan")
        frames = InMemory(stack, Layout(tuple(stack.shape), transpose), "the scan")
        contents = Contents("array", frames, [], arrays=[frames])
    _add_calibrations(contents, file, calibrations, files)
    if axis == "horizontal":
        if contents.projections.shape[1] == 1:
            raise ScanError(
                "a sinogram has no horizontal axis: `transpose=True` swaps its two axes"
            )
        contents = contents.with_frames(Turned)
        contents.spacing = contents.spacing and contents.spacing * contents.aspect
        contents.aspect = 1 / contents.aspect

    if file and contents.format.startswith("TIFF") and (angles is None or source_origin is None):
        candidates = described_by or sidecars.beside(file, contents)
        sidecars.add_setup(contents, candidates, needs_angles=angles is None)
        if described_by and contents.source_origin is None:
            raise ScanError(
                f"{described_by[0]} holds no scanner's geometry: name the folder instead"
            )
    if angles is not None:
        _add_angles(contents, file, angles)
    elif file and contents.angles is None and file.is_file():
        sidecars.add_tilt_angles(contents, file)
    contents.values = values or contents.values
    sources = {k: [f.name for f in files[k]] or v for k, v in named.items()}
    contents.options = (dataset, bool(transpose), values, sources) + (axis,) * (axis != AXES[0])
    _set_lengths(
        contents, spacing=spacing, source_origin=source_origin, source_detector=source_detector
    )
    if row_spacing is not None:
        contents.aspect = _checks.positive(row_spacing, "row_spacing") / (contents.spacing or 1)
        contents.options += (contents.aspect,)
    return Scan(file, contents, _radians(contents, angle_unit))


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _indexable(given: Any, name: str) -> Any:
    """A lazy array, such as h5py's or Dask's, as it is, and any other on the host."""
    if type(given).__module__.partition(".")[0] in ("h5py", "dask", "zarr"):
        return given
    return to_host(_checks.as_array(given, name))


def _add_calibrations(
    contents: Contents, scan: Path | None, given: dict[str, Any], files: dict[str, list[Path]]
) -> None:
    from sr3gpu.tomo.io import formats
    from sr3gpu.tomo.io.readers import folders

    views, *shape = contents.projections.shape
    for name, source in given.items():
        frames, group = None, [file.absolute() for file in files.get(name, [])]
        if name in files:
            frames = formats.read_calibration(scan, os.fspath(source), group, shape[0])
            contents.files += group
        elif source is not None and not _is_path(source):
            frames = InMemory.calibration(_indexable(source, name), shape[0], name)
            contents.arrays.append(frames)
        if frames:
            setattr(contents, name, frames)
        if frames and name == "flats":
            contents.flat_times = folders.flat_times(group, frames, views)
        if (frames := getattr(contents, name)) and frames.shape[1:] != tuple(shape):
            raise ScanError(
                f"the {name} have shape {frames.shape[1:]} and the projections {tuple(shape)}: "
                "use ones that match"
            )


def _add_angles(contents: Contents, scan: Path | None, given: Any) -> None:
    from sr3gpu.tomo.io import formats

    if not _is_path(given):
        radians = to_host(_checks.real_array(given, "angles")).ravel()
        contents.angles = Angles(radians, "radians", "the given array")
        return
    contents.angles, read = formats.read_angles(
        scan, os.fspath(given), contents.projections.shape[0]
    )
    contents.files += [file.absolute() for file in read]
    contents.angles.values = contents.projections.own_entries(contents.angles.values)


def _set_lengths(contents: Contents, **lengths: float | None) -> None:
    for name, length in lengths.items():
        if length is not None:
            setattr(contents, name, _checks.positive(length, name))
    if lengths["spacing"] is not None:
        contents.unit = None
    if (contents.source_origin is None) != (contents.source_detector is None):
        raise ScanError(
            "a fan beam needs both distances: give `source_origin` and `source_detector`"
        )


def _radians(contents: Contents, unit: str | None) -> np.ndarray | None:
    if (angles := contents.angles) is None:
        return None
    (views, rows, detectors), count = contents.projections.shape, len(angles.values)
    if count != views:
        is_turned = count == (detectors if rows == 1 else rows)
        hint = "add `transpose=True`" if is_turned else "give one angle for each"
        raise ScanError(f"{angles.source} has {count} angles for {views} projections: {hint}")
    _checks.finite(angles.values, f"the angles of {angles.source}")
    span, stated = np.ptp(angles.values), unit or angles.unit
    if views > 1 and span == 0:
        raise ScanError(
            f"the angles of {angles.source} are all the same: give the real ones with `angles`"
        )
    if unit is None and stated != "radians" and 0 < span < _A_TURN:
        taken = "are marked as degrees" if stated else "were taken for radians"
        _checks.warn(
            f"the angles of {angles.source} span only {span:.3g}, and {taken}: "
            "set `angle_unit` to be sure"
        )
        stated = stated or "radians"
    if stated == "radians" and unit is None and span > _TOO_MANY_RADIANS:
        raise ScanError(
            f"the angles of {angles.source} are given as radians, but span {span:.0f}: "
            "set `angle_unit`"
        )
    angles.unit = stated or "degrees"
    return angles.values.astype(float) if stated == "radians" else np.deg2rad(angles.values)
