"""Measured scans, which have no true image and are judged by the views that were left out.

They belong to others, whom the manual credits. SR3GPU_SCANS names their folder.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.workloads import distance
from sr3gpu import tomo

WALNUT = "walnut_cone.npz"
WALNUT_SHAPE = 140, 128, 128  # all that the outer rows see


class Views(NamedTuple):
    stack: np.ndarray
    geometry: Any


class Split(NamedTuple):
    """A scan, and the one view in `every` that a reconstruction sees. Neither is corrected."""

    whole: Views
    seen: Views
    every: int

    def unseen_error(self, volume: np.ndarray) -> float:
        """The relative error of its projections in all the views that were left out."""
        is_unseen = np.arange(len(self.whole.stack)) % self.every > 0
        predicted = tomo.Projector(self.whole.geometry, volume.shape) @ volume
        return distance(predicted[is_unseen], self.whole.stack[is_unseen])


def split(scan: tomo.Scan, rows: slice, every: int, center: float) -> Split:
    whole, seen = (
        Views(scan.read(rows, views)[0], scan.geometry(center, views))
        for views in (slice(None), slice(None, None, every))
    )
    return Split(whole, seen, every)


def walnut(folder: Path, every: int = 8) -> Split:
    """Its 240 views, binned to 128² pixels."""
    stack = np.load(folder / WALNUT)["sinogram"][:240].astype(np.float32)
    stack = stack.reshape(240, 128, 2, 128, 2).mean(axis=(2, 4))
    angles = np.radians(1.5 * np.arange(240))
    whole, seen = (
        Views(stack[::step], tomo.ConeBeam(angles[::step], (128, 128), 210.66, 553.74, spacing=0.8))
        for step in (1, every)
    )
    return Split(whole, seen, every)
