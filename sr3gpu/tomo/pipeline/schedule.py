"""A volume as overlapping slabs, each of which is solved by itself.

A slab's end slices lack neighbours, and that shows less and less further in. So each slab is solved
with a halo of slices that are then dropped.
"""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

_HALO_SHARE, _TALLEST = 1 / 4, 96  # of a slab, and its slices. Taller ones would save little time


class Slab(NamedTuple):
    slices: range
    kept: list[int]
    rows: range  # whose rays cross it
    coarsening: int = 1


class Schedule(NamedTuple):
    """How the work is cut up for one machine's memory."""

    solved: range  # slices
    rows: range
    height: int = 1  # of a slab
    halo: int = 0
    coarsening: int = 1  # of a first solve of them all, which stands for what lies outside a slab

    def slabs(self, covered: range, wanted: Collection[int]) -> list[Slab]:
        """Those of a tiling of some slices that keep any wanted ones, whichever those are."""
        count, height = _count(len(covered), self.height, self.halo), self.height
        spare = len(covered) - height
        starts = [covered.start + spare * k // max(count - 1, 1) for k in range(count)]
        seams = [(start + height + later) // 2 for start, later in itertools.pairwise(starts)]
        cores = itertools.pairwise([covered.start, *seams, covered.stop])
        kept = ([index for index in range(*core) if index in wanted] for core in cores)
        slices = [range(start, start + height) for start in starts]
        return [slab for slab in map(Slab, slices, kept, slices) if slab.kept]


def height_for(halo: int, slices: int, capacity: int) -> int:
    """Of the slabs for that many slices, if memory holds `capacity`."""
    return even_height(slices, min(round(2 * halo / _HALO_SHARE), _TALLEST, capacity), halo)


def even_height(slices: int, tallest: int, halo: int) -> int:
    """The least that takes no more slabs than the tallest does."""
    count = _count(slices, tallest, halo)
    return math.ceil((slices + 2 * halo * (count - 1)) / count)


def _count(slices: int, height: int, halo: int) -> int:
    return 1 if slices <= height else math.ceil((slices - 2 * halo) / (height - 2 * halo))
