"""From a row's line integrals to ones that a model of straight rays can fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.corrections.air import air_levels, without_air
from sr3gpu.tomo.corrections.stripes import erratic_columns, stripe_offsets
from sr3gpu.tomo.geometry import PlanarGeometry, checked_sinogram, covered_arc, image_grid
from sr3gpu.tomo.statistics import filled, size_of

SWITCH, RINGS, OUTLIERS = ("auto", "on", "off"), ("strong", "all", "off"), ("auto", "off")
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
        bad_views: Those that whole frames have shown, if a row alone cannot.
        turns_repeat: Whether views a whole turn apart are alike, which on a helix they are not.
    """

    outliers: bool
    air: np.ndarray | None = None
    rings: str = "off"
    count_weights: bool = False
    bad_views: Sequence[int] | None = None
    turns_repeat: bool = True

    def __call__(
        self, sinogram: np.ndarray, weights: np.ndarray, geometry: PlanarGeometry
    ) -> Corrected:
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
            sinogram -= stripe_offsets(
                sinogram, geometry.center, only_strong=self.rings == "strong"
            )
        if self.count_weights:
            # The variance of a line integral is inversely proportional to its counts.
            weights = weights * np.exp(np.median(sinogram) - np.maximum(sinogram, 0))
            weights /= weights[weights > 0].mean()
        return found._replace(sinogram=sinogram, weights=weights)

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
    sinogram: Array, geometry: PlanarGeometry, weights: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    """A user's sinogram and weights, checked, in float32, and with any NaN masked."""
    image_grid(geometry, 1, None)
    sinogram = to_host(checked_sinogram(sinogram, geometry)).astype(np.float32)
    weights = _checks.nonnegative_array(1.0 if weights is None else weights, "weights")
    weights = _checks.spread(to_host(weights), "weights", sinogram.shape, "the sinogram")
    weights = (weights * np.isfinite(sinogram)).astype(np.float32)
    return np.where(weights > 0, sinogram, np.float32(0)), weights


def correct(
    sinogram: Array,
    geometry: PlanarGeometry,
    weights: Array | None = None,
    *,
    outliers: str = "auto",
    air: str = "auto",
    rings: str = "strong",
) -> tuple[np.ndarray, np.ndarray]:
    """Mask a sinogram's outliers, and subtract its air and stripes, as `reconstruct_volume` does.

    Returns:
        The line integrals and their weights, as float32 NumPy arrays.
    """
    _checks.choice(outliers, "outliers", OUTLIERS)
    _checks.choice(air, "air", SWITCH)
    _checks.choice(rings, "rings", RINGS)
    first = Corrections(outliers == "auto")
    sinogram, weights, *_ = first(*on_host(sinogram, geometry, weights), geometry)
    levels = None if air == "off" else air_levels(sinogram, forced=air == "on")
    rings = "off" if rings == "strong" and not turns_enough(geometry) else rings
    return replace(first, outliers=False, air=levels, rings=rings)(sinogram, weights, geometry)[:2]
