"""A cone beam on any orbit, as ASTRA's ``cone_vec`` gives it: for each view the source, the
detector's middle, and the steps u and v from a pixel to the next column and the next row."""

import hashlib

import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import Angles, Contents
from sr3gpu.tomo.io.frames import ScanError

_WIDTH = 12
_FLAT = 1e-6  # the sine below which two directions are the same, in float32
_LAYOUT = "give the source, the detector's middle, u and v for each, as in ASTRA's cone_vec"


def with_vectors(found: Contents, vectors: np.ndarray, source: str, turned: bool) -> Contents:
    """The frames, with this geometry in place of any other, and the circle that is nearest to it.

    The vectors are those of the frames as they are stored, which may since have been `turned`.
    """
    views = found.projections.shape[0]
    if vectors.shape != (views, _WIDTH) or vectors.dtype.kind not in "uif":
        raise ScanError(
            f"{source} has shape {vectors.shape} and type {vectors.dtype}, but {views} projections "
            f"need {views} rows of {_WIDTH} real numbers: {_LAYOUT}"
        )
    _checks.finite(vectors := vectors.astype(float), source)
    start, middle, u, v = np.split(vectors, 4, axis=1)
    u, v = (v, u) if turned else (u, v)
    normal, ray = np.cross(u, v), middle - start
    width, height, area, length = (np.linalg.norm(x, axis=1) for x in (u, v, normal, ray))

    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            raise ScanError(f"in view {np.argmax(bad)} of {source}, {fault}: {_LAYOUT}")

    refuse(area <= _FLAT * width * height, "u and v are zero or parallel")
    depth = np.vecdot(ray, normal) / area
    refuse(np.abs(depth) <= _FLAT * length, "the source lies in the detector's plane")
    normal *= (np.sign(depth) / area)[:, None]
    to_origin = -np.vecdot(start, normal)
    refuse(to_origin <= 0, "the origin is not in front of the source")

    contents = found.without_geometry()
    contents.vectors = np.hstack([start, middle, u, v])
    contents.angles = Angles(np.unwrap(np.arctan2(-normal[:, 0], normal[:, 1])), "radians", source)
    origin, detector = float(to_origin.mean()), float(np.abs(depth).mean())
    contents.source_origin, contents.source_detector = origin, max(origin, detector)
    contents.spacing = float(width.mean()) * max(1, origin / detector)
    contents.aspect = float(f"{np.mean(height / width):.6g}")  # as text rounds the two apart
    contents.options += (("vectors", hashlib.sha256(vectors.tobytes()).hexdigest()),)
    return contents
