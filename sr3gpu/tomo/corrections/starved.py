"""Rays through which few photons get."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
from array_api_compat import array_namespace

from sr3gpu.tomo.corrections.base import Correction, Evidence, Row
from sr3gpu.tomo.statistics import mad_sigma, median_of_five, noise_by_level, some_views

MOST_LINE_INTEGRAL = 15  # that a detector can measure. Larger values are in some other unit
_STOPPED = 2.3  # the line integral of a ray that loses nine tenths of its photons
_BEYOND_THE_BODY = 1.3  # that metal adds to the usual line integral, at the least
_IN_THE_OBJECT = 0.1  # of a thick path, above which a ray has met the object
_FEW = 50  # counts, below which weights that follow them gave a better image on phantoms
_MANY = 99.5  # the percentile of the rays that must be starved, with half as many
_AS_COUNTS = 0.5  # of the noise that Poisson's law predicts for them, which they must show


def usual_path(sinogram: np.ndarray) -> float:
    """The median line integral through the object."""
    values = some_views(sinogram)
    inside = values[values > _IN_THE_OBJECT * np.percentile(values, 75)]
    return float(np.median(inside)) if inside.size else 0.0


def may_be_starved(sinogram: np.ndarray) -> bool:
    """Whether some rays are nearly stopped, and far more than most."""
    thickest = float(np.max(median_of_five(some_views(sinogram))))
    return max(_STOPPED, usual_path(sinogram) + _BEYOND_THE_BODY) < thickest < MOST_LINE_INTEGRAL


@dataclass(frozen=True)
class CountWeights(Correction):
    """The variance of a line integral is inversely proportional to its counts.

    Weights follow those beyond the line integral `starved`, or everywhere if that is None. Below it
    the variance is less than the projector's own error, and so earns no more weight.
    """

    kind = "count_weights"
    starved: float | None = None

    @classmethod
    def find(cls, evidence: Evidence, rule: bool | None, earlier: Collection[str]) -> Self | None:
        if rule is not None or "metal" in earlier or not (dense := evidence.densest()):
            return cls() if rule else None
        sinogram, valid = dense.stack[:, 0], dense.weights[:, 0] > 0
        usual, thickest = usual_path(sinogram), float(np.percentile(some_views(sinogram), _MANY))
        if not (noise := float(noise_by_level(sinogram, valid)(np.array(usual)))):
            return None
        level = usual + max(-math.log(_FEW * noise**2), 0)
        thirds = np.abs(np.diff(sinogram, 3))[sinogram[:, 1:-2] > level] / np.sqrt(1 + 9 + 9 + 1)
        is_noisy = mad_sigma(thirds) > _AS_COUNTS / math.sqrt(_FEW)
        return cls(level) if thickest > level + math.log(2) and is_noisy else None

    def apply(self, row: Row, measured: list[np.ndarray]) -> Row:
        xp, level = array_namespace(row.values), self.starved or 0
        weights = row.weights * xp.exp(level - xp.maximum(row.values, level))
        if self.starved is None:
            weights /= weights.sum(dtype=float) / (row.weights > 0).sum()
        return row._replace(weights=weights)

    def finding(self) -> tuple[str, str] | None:
        text = "follow the counts of starved rays (`count_weights=False` overrules this)"
        return None if self.starved is None else ("Weights", text)
