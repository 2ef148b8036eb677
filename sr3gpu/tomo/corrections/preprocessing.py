"""All that is done to a row before it is solved."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from array_api_compat import array_namespace

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends.devices import fetch
from sr3gpu.tomo.corrections.air import without_air
from sr3gpu.tomo.corrections.base import Correction, Row
from sr3gpu.tomo.corrections.hardening import Hardening, linearised
from sr3gpu.tomo.corrections.metal import Metal
from sr3gpu.tomo.corrections.outliers import bad_frames, crowd, masses, zingers
from sr3gpu.tomo.corrections.rings import Rings
from sr3gpu.tomo.corrections.stripes import erratic_columns
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.projection import ProjectionData
from sr3gpu.tomo.statistics import filled, rms, some_views

_Kind = TypeVar("_Kind", bound=Correction)
_LEAST_USABLE = 0.05  # of a row's values, with fewer of which it is dead
_OUTLANDISH = 100  # times the size of its neighbours, or of a typical sinogram


class Corrected(NamedTuple):
    """Float32 arrays, on the device that the data was on. Masked values have a weight of 0, and are
    filled in from their neighbours."""

    sinogram: Array
    weights: Array  # which a partition drops if they are all 1
    rms: float  # before any stripes are removed
    is_even: bool  # whether all the weights are 1
    masked: int
    zingers: int
    bad_views: tuple[int, ...]
    row: int = 0  # its number in a scan

    @property
    def facts(self) -> dict[str, Any]:
        return {"masked": self.masked, "zingers": self.zingers, "bad_views": list(self.bad_views)}


@dataclass(frozen=True)
class Preprocessing:
    """Outliers are masked and the air is levelled, as the calibration needs. The `corrections`
    follow. Paganin's filter comes before all that, as whole frames are read."""

    outliers: bool
    air: tuple[tuple[float, ...], ...] | None = None  # each view's level at the detector's ends
    corrections: tuple[Correction, ...] = ()
    phase: float = 0.0  # the length of that filter, in pixels
    blank_views: tuple[int, ...] = ()  # those that hold no picture
    bad_views: tuple[int, ...] | None = None  # by whole frames, if a row alone cannot show them
    turns_repeat: bool = True  # views a whole turn apart are alike, which on a helix they are not
    reference_rms: float = 0.0  # of a corrected row with the object in it

    def get(self, kind: type[_Kind]) -> _Kind | None:
        return next((each for each in self.corrections if isinstance(each, kind)), None)

    def for_every(self, step: int) -> "Preprocessing":
        """For views 0, step, 2·step and so on."""

        def among(views: Any) -> Any:
            return views and tuple(view // step for view in views if not view % step)

        blank, bad = among(self.blank_views), among(self.bad_views)
        return replace(self, air=self.air and self.air[::step], blank_views=blank, bad_views=bad)

    def without_metal(self, data: ProjectionData) -> ProjectionData:
        return metal.masked(data)[0] if (metal := self.get(Metal)) else data

    def rms(self, data: Array) -> Array:
        """Once it is corrected, but for its stripes."""
        hardening = self.get(Hardening)
        return rms(linearised(some_views(data), hardening.coefficients if hardening else ()))

    @cached_property
    def _air(self) -> np.ndarray:
        return np.array(self.air)

    def __call__(self, sinogram: Array, weights: Array, geometry: PlanarGeometry) -> Corrected:
        """NumPy or CuPy arrays. The host reads from them twice, and only summaries, unless the
        zingers turn out to be so many that some may hide others."""
        found = self._apply(sinogram, weights, geometry, False)
        if crowd(found.zingers, (len(weights) - len(found.bad_views)) * weights.shape[1]):
            return self._apply(sinogram, weights, geometry, True)
        return found

    def _apply(
        self, sinogram: Array, weights: Array, geometry: PlanarGeometry, are_crowded: bool
    ) -> Corrected:
        xp, center, views = array_namespace(sinogram), geometry.center, np.arange(len(weights))
        if self.blank_views:
            weights = weights * xp.asarray(~np.isin(views, self.blank_views))[:, None]
        sinogram, counts = filled(sinogram, valid := weights > 0), valid.sum(axis=1)
        if self.outliers and self.get(Rings):  # or its worst values would pass for zingers
            sinogram = filled(sinogram, valid := valid & ~erratic_columns(sinogram, center))
        wanted = masses(sinogram) if self.outliers and self.bad_views is None else ()
        counts, seen, *measured = fetch(counts, valid.any(axis=1), *wanted)
        if counts.sum() < _LEAST_USABLE * weights.size:
            raise ValueError(
                "its values are nearly all NaN, zero, or no brighter than the dark field"
            )
        bad, count = np.zeros_like(seen), xp.zeros((), dtype=int)
        if self.outliers:
            given = self.bad_views
            bad = bad_frames(sinogram, seen, measured) if given is None else np.isin(views, given)
            bad = bad | ~seen
            sinogram, valid, count = self._masked(sinogram, valid, bad, geometry, are_crowded)
        if self.air is not None:
            sinogram = without_air(sinogram, self._air)
        if self.get(Rings):
            sinogram = filled(sinogram, valid := valid & ~erratic_columns(sinogram, center))

        row = Row(sinogram, weights := weights * valid, center, seen & ~bad)
        needs = [each.measure(row) for each in self.corrections]
        facts = self.rms(sinogram), xp.isfinite(sinogram).all(), (weights == 1).all()
        fetched = iter(fetch(*facts, (~valid).sum(), count, *itertools.chain(*needs)))
        size, is_finite, is_even, masked, count = itertools.islice(fetched, 5)
        if not is_finite:
            _checks.finite(sinogram, "sinogram")
        for each, arrays in zip(self.corrections, needs, strict=True):
            row = each.apply(row, [next(fetched) for _ in arrays])
        counted = int(masked), int(count), tuple(views[bad].tolist())
        stays_even = bool(is_even) and row.weights is weights
        return Corrected(row.values, row.weights, float(size), stays_even, *counted)

    def _masked(
        self,
        sinogram: Array,
        valid: Array,
        bad: np.ndarray,
        geometry: PlanarGeometry,
        crowded: bool,
    ) -> tuple[Array, Array, Array]:
        xp = array_namespace(sinogram)
        if bad.any():
            sinogram = filled(sinogram, valid := valid & xp.asarray(~bad)[:, None])
        # Neighbours in angle, which golden-angle and interlaced scans take far apart in time.
        angles = geometry.angles % math.tau if self.turns_repeat else geometry.angles
        order = np.flatnonzero(~bad)[np.argsort(angles[~bad], kind="stable")]
        step = float(np.median(np.diff(angles[order]))) if len(order) > 1 else 0
        spikes, order = xp.zeros_like(valid), xp.asarray(order)
        spikes[order] = zingers(sinogram[order], valid[order], step, crowded)
        return filled(sinogram, valid := valid & ~spikes), valid, spikes.sum()


def is_usable(weights: np.ndarray) -> bool:
    return bool(np.count_nonzero(weights) >= _LEAST_USABLE * weights.size)


def can_be_joined(sizes: list[float], reference_rms: float) -> list[bool]:
    """Which of some neighbouring sinograms are not so large as to swamp a joint solve."""
    if len(sizes) < 2:
        return [True] * len(sizes)
    beside = np.maximum([0, *sizes[:-1]], [*sizes[1:], 0])
    return list(sizes <= _OUTLANDISH * np.minimum(beside, reference_rms or np.inf))
