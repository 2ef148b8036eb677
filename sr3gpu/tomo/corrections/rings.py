"""The removal of stripes from the sinogram, and so of rings from the image."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
from array_api_compat import array_namespace

from sr3gpu._types import Array
from sr3gpu.tomo.corrections import gains
from sr3gpu.tomo.corrections.base import Correction, Evidence, Row
from sr3gpu.tomo.corrections.stripes import Profiles, stripe_offsets
from sr3gpu.tomo.geometry import PlanarGeometry, covered_arc
from sr3gpu.tomo.statistics import group_means

_LEAST_ARC = 2 * math.pi / 3  # over less, a thin object hardly leaves its column


def turns_enough(geometry: PlanarGeometry) -> bool:
    """For what stays in one column to be a stripe, and not the object."""
    return covered_arc(geometry.angles, math.pi)[1] > _LEAST_ARC


@dataclass(frozen=True)
class Rings(Correction):
    """Strong, narrow stripes are always removed, and erratic columns masked."""

    kind = "rings"
    faint_stripes: bool = False
    wide_stripes: bool = False
    gain_errors: bool = False  # in every column

    @classmethod
    def find(cls, evidence: Evidence, rule: str, earlier: Collection[str]) -> Self | None:
        beam, (_, stack, weights, *_) = evidence.geometry, evidence.typical
        if rule == "off" or not (rule == "all" or turns_enough(beam.of_views(evidence.views))):
            return None
        if rule == "strong" or not (evidence.is_circular_orbit and turns_enough(beam)):
            return cls(rule == "all")
        seen = weights.any(axis=(1, 2))
        rows = stack[seen].swapaxes(0, 1), weights[seen].swapaxes(0, 1) > 0
        return cls(rule == "all", True, bool(np.mean([*map(gains.has_gain_errors, *rows)]) > 0.5))

    def measure(self, row: Row) -> tuple[Array, ...]:
        if not (self.wide_stripes or self.gain_errors):
            return Profiles.of(row.values)
        some = row.values[array_namespace(row.values).asarray(np.flatnonzero(row.seen))]
        means = group_means(some, gains.SHORT_GROUPS), group_means(some, 1)[0]
        return *Profiles.of(row.values), *means

    def apply(self, row: Row, measured: list[np.ndarray]) -> Row:
        profiles, offsets = Profiles(*measured[:2]), np.zeros(row.values.shape[1])
        if self.wide_stripes:
            short = Profiles(measured[2], profiles.contrast)
            offsets += gains.wide_stripe_offsets(short, int(row.seen.sum()), row.center)
        only_strong = self.gain_errors or not self.faint_stripes
        offsets += stripe_offsets(profiles.less(offsets), row.center, only_strong)
        if self.gain_errors:
            offsets += gains.gain_offsets(measured[3] - offsets)
        xp = array_namespace(row.values)
        return row._replace(values=row.values - xp.asarray(offsets.astype(np.float32)))

    def finding(self) -> tuple[str, str] | None:
        text = "scatter from column to column, which is corrected (`rings` overrules this)"
        return ("Gains", text) if self.gain_errors else None
