"""Scan files, with a module for each format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.io.contents import STEEPEST, Angles, Contents
from sr3gpu.tomo.io.frames import InMemory, Layout, ScanError
from sr3gpu.tomo.io.rearranged import Reordered, Turned
from sr3gpu.tomo.io.scan import Scan

__all__ = ["Scan", "load"]

PathLike = str | os.PathLike[str]
ANGLE_UNITS, VALUES = ("degrees", "radians"), ("counts", "line-integrals")
AXES = ("vertical", "horizontal")
_ENOUGH = {"angles", "source_origin"}  # with which a scanner's own geometry is not read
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
    center_row: float | None = None,
    laminography: float | None = None,
    vectors: Array | PathLike | None = None,
) -> Scan:
    """Open a scan's file or folder, or take an array: a sinogram, or (angle, row, detector).

    The path may also be a lab scanner's file, or a pattern that matches a series of frames.
    The keywords supply what the file lacks, or override what it says.

    Args:
        angles: An array in radians. Or, in degrees, a file, a dataset of the scan, or a range
            such as ``"0:180"`` or ``"0:360:inclusive"``, or ``"names"`` for the frames' own.
        angle_unit: ``"degrees"`` or ``"radians"``.
        dataset: The HDF5 dataset, or the MATLAB or .npz variable, that holds the projections.
        flats: An array, a file, a folder, a pattern, or a dataset of the scan. Likewise `darks`.
        transpose: The array is stored as (detector, angle), or as (row, angle, detector).
        axis: ``"horizontal"`` if the rotation axis runs along the rows of a frame.
        values: ``"counts"``, which includes transmissions, or ``"line-integrals"``.
        spacing: The detector's pitch.
        row_spacing: Its pitch along the axis, where that differs.
        source_origin: With `source_detector`, makes the beam a fan or a cone. Both are in the
            unit of `spacing`, or in pixels if there is none.
        center_row: The row, from 0, that a cone's central ray meets. It may be off the detector.
        laminography: The degrees by which the last row's end of the axis leans to the source.
        vectors: (view, 12) as in ASTRA's ``cone_vec``, or a file of them, in place of all other
            geometry.
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    from sr3gpu.tomo.io import formats
    from sr3gpu.tomo.io.readers import number_text, numbering, sidecars

    _checks.choice(axis, "axis", AXES)
    _checks.choice(angle_unit or ANGLE_UNITS[0], "angle_unit", ANGLE_UNITS)
    _checks.choice(values or VALUES[0], "values", VALUES)
    calibrations: dict[str, Any] = {"flats": flats, "darks": darks}
    named = {k: os.fspath(v) for k, v in calibrations.items() if _is_path(v) and os.fspath(v)}
    lengths = {name: keywords[name] for name in ("spacing", "source_origin", "source_detector")}
    setup = {"angles": angles, "angle_unit": angle_unit, "row_spacing": row_spacing, **lengths}
    setup |= {"center_row": center_row, "laminography": laminography}
    given = [name for name, value in setup.items() if value is not None]
    if vectors is not None and given:
        raise ScanError(f"`vectors` holds all of the geometry: leave out `{'`, `'.join(given)}`")
    needs_setup, is_turned = vectors is None and not {*given} >= _ENOUGH, axis == "horizontal"
    file = Path(path).expanduser().absolute() if _is_path(path) else None
    if file:
        file, request = formats.locate(file, needs_setup)
    files = {name: formats.calibration_files(file, source) for name, source in named.items()}

    if file:
        contents = formats.read_scan(file, formats.Wanted(dataset, transpose, files, request))
    else:
        stack = _indexable(path, "the scan")
        frames = InMemory(stack, Layout(tuple(stack.shape), transpose), "the scan")
        contents = Contents("array", frames, [], arrays=[frames])
    _add_calibrations(contents, file, calibrations, files)
    if is_turned:
        contents = _turned(contents)

    if file and contents.format.startswith("TIFF") and needs_setup:
        sidecars.add_setup(contents, contents.sidecars, given + ["axis"] * is_turned)
        if request.sidecar and contents.source_origin is None:
            raise ScanError(
                f"{request.sidecar} holds no scanner's geometry: name the folder instead"
            )
    if angles is not None:
        _add_angles(contents, file, angles)
    elif file and contents.angles is None and vectors is None and file.is_file():
        sidecars.add_tilt_angles(contents, file)
    contents.values = values or contents.values
    sources = {k: [f.name for f in files[k]] or v for k, v in named.items()}
    contents.options = (dataset, bool(transpose), values, sources) + (axis,) * is_turned
    _set_lengths(contents, **lengths)
    if row_spacing is not None:
        contents.aspect = _checks.positive(row_spacing, "row_spacing") / (contents.spacing or 1)
        contents.options += (contents.aspect,)
    _set_cone(contents, center_row, laminography)
    if vectors is None:
        radians = _radians(contents, angle_unit)
    else:
        contents = _with_vectors(contents, vectors, is_turned)
        radians = contents.angles.values if contents.angles else None
    if radians is None:
        contents.notes += numbering.hint(contents.frame_names)
    elif contents.frame_names:
        is_range = isinstance(angles, str) and number_text.is_range(angles)
        _reorder(contents, numbering.order_for(contents.frame_names, np.rad2deg(radians), is_range))
    contents.given = keywords
    return Scan(file, contents, radians)


def _turned(contents: Contents) -> Contents:
    if contents.projections.shape[1] == 1:
        raise ScanError("a sinogram has no horizontal axis: `transpose=True` swaps its two axes")
    contents = contents.with_frames(Turned)
    contents.spacing = contents.spacing and contents.spacing * contents.aspect
    contents.aspect = 1 / contents.aspect
    contents.shifts = None if contents.shifts is None else contents.shifts[:, ::-1].copy()
    contents.center = None  # which was the column of a vertical axis
    return contents


def _reorder(contents: Contents, order: np.ndarray) -> None:
    if np.any(np.diff(order) < 0):
        contents.projections = Reordered(contents.projections, order)
        contents.options += (("order", order.tolist()),)
        first = ", ".join(contents.frame_names[frame] for frame in order[:3])
        contents.notes.append(f"to go with the angles, they are taken in the order {first}, …")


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
    from sr3gpu.tomo.io.readers import numbering

    is_folder = scan is not None and scan.is_dir()
    is_keyword = isinstance(given, str) and given == numbering.FROM_NAMES
    if is_folder and is_keyword and not Path(given).is_file():
        contents.angles = numbering.angles(contents.frame_names)
        return
    if not _is_path(given):
        radians = to_host(_checks.real_array(given, "angles")).ravel()
        contents.angles = Angles(radians, "radians", "the given array")
        return
    views = contents.projections.shape[0]
    contents.angles, read = formats.read_angles(scan, os.fspath(given), views)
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


def _set_cone(contents: Contents, center_row: float | None, laminography: float | None) -> None:
    if center_row is not None:
        contents.optical_row = _checks.number(center_row, "center_row")
        contents.options += (("center_row", contents.optical_row),)
        if contents.source_origin is None:
            raise ScanError(
                "`center_row` is for a cone beam: give `source_origin` and `source_detector` too"
            )
    if laminography is not None:
        contents.laminography = _checks.number(laminography, "laminography")
        contents.options += (("laminography", contents.laminography),)
        if abs(contents.laminography) >= STEEPEST:
            raise ScanError(
                f"`laminography` is {contents.laminography:g}: give the degrees by which the axis "
                f"leans from upright, between −{STEEPEST} and {STEEPEST}"
            )


def _with_vectors(contents: Contents, given: Any, is_turned: bool) -> Contents:
    from sr3gpu.tomo.io import formats
    from sr3gpu.tomo.io.readers.vectors import with_vectors

    if not _is_path(given):
        array = to_host(_checks.real_array(given, "vectors"))
        return with_vectors(contents, array, "`vectors`", is_turned)
    contents.files.append(file := Path(given).expanduser().absolute())
    return with_vectors(contents, formats.read_vectors(file), os.fspath(given), is_turned)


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
