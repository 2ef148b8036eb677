"""Orbits of every kind, with voxels of about 1."""

import numpy as np
from scipy.spatial.transform import Rotation

from sr3gpu import tomo

UPRIGHT = ["circle", "steep", "offset", "shifted", "helix", "flipped", "parallel"]
GENERAL = ["laminography", "rolled", "tumbling", "parallel laminography"]


def orbit(kind, views, rows, columns, seed=0):
    rng, distance = (
        np.random.default_rng(seed),
        (1.2 if kind == "steep" else 2.5) * max(rows, columns),
    )
    angles = np.linspace(0, (6 if kind == "helix" else 2) * np.pi, views, endpoint=False)
    options = {
        "offset": {"center": 0.25 * columns, "center_row": 0.4 * rows, "row_spacing": 2.3},
        "shifted": {"shifts": rng.uniform(-2, 2, (views, 2))},
    }.get(kind, {})
    cone = tomo.ConeBeam(
        angles % (2 * np.pi), (rows, columns), distance, 2 * distance, spacing=2, **options
    )
    if kind in ("circle", "steep", "offset", "shifted"):
        return cone
    vectors = cone.vectors.reshape(views, 4, 3).copy()
    if kind == "helix":
        vectors[:, :2, 2] += np.linspace(-rows, rows, views)[:, None]
    if kind == "flipped":
        vectors[:, 3] *= -1
    if kind.startswith("parallel"):
        vectors[:, 0] /= -distance
        vectors[:, 1:] /= 2
    beams, steps = (vectors[:, k] / np.linalg.norm(vectors[:, k], axis=1)[:, None] for k in (0, 2))
    turns = np.zeros((views, 3))
    if kind.endswith("laminography"):
        turns = np.radians(-30) * steps
    elif kind == "rolled":
        turns = np.radians(4) * beams
    elif kind == "tumbling":
        turns = rng.normal(0, 2, (views, 3))
    vectors = vectors @ Rotation.from_rotvec(turns).as_matrix().swapaxes(1, 2)
    return tomo.VectorGeometry(vectors.reshape(views, 12), (rows, columns), "parallel" in kind)
