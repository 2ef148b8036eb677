"""MATLAB files of the kind that the University of Helsinki's CT laboratory publishes."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # which loads scipy.io when it is first used

from sr3gpu.tomo.io.contents import Angles, Contents
from sr3gpu.tomo.io.frames import InMemory, Layout, ScanError, damaged
from sr3gpu.tomo.io.readers import hdf5


def read(path: Path, name: str | None, transposed: bool) -> Contents:
    variables = _variables(path)
    scans = [key for key, v in variables.items() if isinstance(v, dict) and "sinogram" in v]
    if name is None and len(scans) != 1:
        raise ScanError(
            f"{path} holds {len(scans)} structs with a sinogram: choose one of its variables "
            f"({', '.join(variables)}) with `dataset`"
        )
    name = scans[0] if name is None else name.strip("/")
    if name not in variables:
        raise ScanError(f"{path} has no variable {name}: choose from {', '.join(variables)}")
    struct = variables[name] if name in scans else {"sinogram": variables[name]}
    sinogram, parameters = np.asarray(struct["sinogram"]), struct.get("parameters", {})
    if sinogram.ndim == 3 and name in scans:
        raise ScanError(
            f"{path} holds a cone-beam scan, and only a single fan-beam slice can be used"
        )
    frames = InMemory(sinogram, Layout(sinogram.shape, transposed), name)
    contents = Contents("MATLAB", frames, [path])
    contents.values = "line-integrals" if name in scans else None

    if "angles" in parameters:
        degrees = np.ravel(parameters["angles"]).astype(float)
        contents.angles = Angles(degrees, "degrees", f"{name}.parameters")

    def length(key: str) -> float | None:
        values = np.unique(parameters.get(key, []))
        if values.size > 1 or values.dtype.kind not in "uif":
            raise ScanError(f"{key} in {path} is {values.tolist()}, not one number: correct it")
        return float(values[0]) if values.size else None

    # pixelSize is the detector's own, from before the sinogram was binned.
    binned = (length("pixelSize") or 0) * (length("binningPost") or 1)
    contents.spacing = length("pixelSizePost") or binned or None
    if contents.spacing:
        contents.unit = str(parameters.get("distanceUnit", "mm"))
    contents.source_origin = length("distanceSourceOrigin")
    contents.source_detector = length("distanceSourceDetector")
    return contents


def numbers(path: Path, name: str) -> np.ndarray | None:
    """A variable, or a field such as ``scan.parameters.angles``; None if there is no such thing."""
    found: Any = _variables(path)
    for part in re.split(r"[./]", name.strip("/")):
        if not isinstance(found, dict) or part not in found:
            return None
        found = found[part]
    if np.asarray(found).dtype.kind not in "uif":
        raise ScanError(f"{name} in {path} holds no numbers")
    return np.asarray(found)


def _variables(path: Path) -> dict[str, Any]:
    if h5py.is_hdf5(path):  # version 7.3
        with hdf5.opened(path) as file:
            return _from_hdf5(file)
    try:
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except Exception as error:  # SciPy's reader raises whatever its parser ran into
        raise damaged(path, "MATLAB", error) from error
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def _from_hdf5(member: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(member, h5py.Group):
        return {key: _from_hdf5(value) for key, value in member.items() if not key.startswith("#")}
    if member.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, np.ravel(member[()])))
    return np.squeeze(np.transpose(member[()]))  # MATLAB stores its axes in reverse
