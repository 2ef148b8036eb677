"""From a row's line integrals to ones that a model of straight rays can fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.corrections.air import without_air
from sr3gpu.tomo.corrections.gains import gain_offsets, speck_offsets
from sr3gpu.tomo.corrections.hardening import linearised
from sr3gpu.tomo.corrections.starved import count_weights
from sr3gpu.tomo.corrections.stripes import erratic_columns, stripe_offsets
from sr3gpu.tomo.geometry import Geometry, PlanarGeometry, checked_sinogram, covered_arc, image_grid
from sr3gpu.tomo.statistics import filled, size_of

SWITCH, RINGS, OUTLIERS = ("auto", "on", "off"), ("auto", "strong", "all", "off"), ("auto", "off")
_LEAST_USABLE = 0.05  # of a row's values, with fewer of which it is dead
_OUTLANDISH = 100  # times the size of its neighbours, or of a typical sinogram
_ARC_FOR_STRIPES = 2 * math.pi / 3  # over less, a thin object hardly leaves its column


class Corrected(NamedTuple):
    """Float32 arrays. Masked values have a weight of 0, and are filled in from their neighbours."""

    sinogram: np.ndarray
    weights: np.ndarray
    zingers: int = 0
    bad_views: tuple[int, ...] = ()


@dataclass(frozen=True)
class Corrections:
    """What is done to every row.

    Attributes:
        air: Each view's level at the detector's two ends.
        blank_views: Those that hold no picture.
        bad_views: Those that whole frames have shown, if a row alone cannot.
        specks, gains: Whether to remove wide stripes, and the faint ones of every column.
        starved: The line integral beyond which weights follow the counts.
        hardening: The polynomial's coefficients, from that of p² on.
        turns_repeat: Whether views a whole turn apart are alike, which on a helix they are not.
    """

    outliers: bool
    air: np.ndarray | None = None
    rings: str = "off"
    count_weights: bool = False
    bad_views: Sequence[int] | None = None
    turns_repeat: bool = True
    blank_views: Sequence[int] = ()
    specks: bool = False
    gains: bool = False
    starved: float | None = None
    hardening: Sequence[float] = ()

    def __call__(
        self, sinogram: np.ndarray, weights: np.ndarray, geometry: PlanarGeometry
    ) -> Corrected:
        if self.blank_views:
            weights = weights * ~np.isin(np.arange(len(weights)), self.blank_views)[:, None]
        if not is_usable(weights):
            raise ValueError(
                "its values are nearly all NaN, zero, or no brighter than the dark field"
            )
        found = Corrected(filled(sinogram, weights > 0), weights)
        if self.outliers and self.rings != "off":  # or its worst values would pass for zingers
            weights = weights * ~erratic_columns(found.sinogram, geometry.center)
            found = Corrected(filled(found.sinogram, weights > 0), weights)
        if self.outliers:
            found = self._without_outliers(found, geometry)
        sinogram, weights = found[:2]
        if self.air is not None:
            sinogram = without_air(sinogram, self.air)
        if self.rings != "off":
            weights = weights * ~erratic_columns(sinogram, geometry.center)
            sinogram = filled(sinogram, weights > 0)
            sinogram = self._without_stripes(sinogram, weights.any(axis=1), geometry.center)
        if self.count_weights:
            weights = weights * count_weights(sinogram, 0) * np.exp(np.median(sinogram))
            weights /= weights[weights > 0].mean()
        elif self.starved is not None:
            weights = weights * count_weights(sinogram, self.starved)
        if self.hardening:
            sinogram = linearised(sinogram, self.hardening)
        return found._replace(sinogram=sinogram, weights=weights)

    def _without_stripes(self, sinogram: np.ndarray, seen: np.ndarray, center: float) -> np.ndarray:
        if self.specks:
            sinogram -= speck_offsets(sinogram[seen], center)
        sinogram -= stripe_offsets(sinogram, center, only_strong=self.gains or self.rings != "all")
        if self.gains:
            sinogram -= gain_offsets(sinogram[seen])
        return sinogram

    def _without_outliers(self, given: Corrected, geometry: PlanarGeometry) -> Corrected:
        from sr3gpu.tomo.corrections.outliers import bad_frames, zingers

        sinogram, valid = given.sinogram, given.weights > 0
        if self.bad_views is None:
            bad = bad_frames(sinogram, valid)
        else:
            bad = np.isin(np.arange(len(valid)), self.bad_views) | ~valid.any(axis=1)
        if bad.any():
            sinogram = filled(sinogram, valid := valid & ~bad[:, None])
        # Neighbours in angle, which golden-angle and interlaced scans take far apart in time.
        angles = geometry.angles % math.tau if self.turns_repeat else geometry.angles
        order = np.flatnonzero(~bad)[np.argsort(angles[~bad], kind="stable")]
        step = float(np.median(np.diff(angles[order]))) if len(order) > 1 else 0
        spikes = np.zeros_like(valid)
        spikes[order] = zingers(sinogram[order], valid[order], step)
        if count := int(np.count_nonzero(spikes)):
            sinogram = filled(sinogram, valid := valid & ~spikes)
        return Corrected(
            sinogram, given.weights * valid, count, tuple(np.flatnonzero(bad).tolist())
        )


def is_usable(weights: np.ndarray) -> bool:
    return bool(np.count_nonzero(weights) >= _LEAST_USABLE * weights.size)


def can_be_joined(sinograms: list[np.ndarray], usual_size: float) -> list[bool]:
    """Which of some neighbouring sinograms are not so large as to swamp a joint solve."""
    if len(sinograms) < 2:
        return [True] * len(sinograms)
    sizes = [size_of(sinogram) for sinogram in sinograms]
    beside = np.maximum([0, *sizes[:-1]], [*sizes[1:], 0])
    return list(sizes <= _OUTLANDISH * np.minimum(beside, usual_size or np.inf))


def turns_enough(geometry: PlanarGeometry) -> bool:
    """For what stays in one column to be a stripe, and not the object."""
    return covered_arc(geometry.angles, math.pi)[1] > _ARC_FOR_STRIPES


def on_host(
    sinogram: Array, geometry: Geometry, weights: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    """A user's sinogram and weights, checked, in float32, and with any NaN masked."""
    image_grid(geometry, 1, None)
    sinogram = to_host(checked_sinogram(sinogram, geometry)).astype(np.float32)
    weights = _checks.nonnegative_array(1.0 if weights is None else weights, "weights")
    weights = _checks.spread(to_host(weights), "weights", sinogram.shape, "the sinogram")
    weights = (weights * np.isfinite(sinogram)).astype(np.float32)
    return np.where(weights > 0, sinogram, np.float32(0)), weights
