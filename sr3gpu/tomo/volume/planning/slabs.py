"""A volume as overlapping slabs, each of which is solved by itself.

A slab's end slices lack neighbours, and that shows less and less further in. So each slab is solved
with a halo of slices that are then dropped.
"""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

_THINNEST_HALO, _THICKEST_HALO = 4, 24  # slices
_HALO_SHARE, _TALLEST = 1 / 4, 96  # of a slab, and its slices. Taller ones would save little time


class Slab(NamedTuple):
    slices: range
    kept: list[int]
    crossing: range | None = None  # the rows whose rays cross it, if they are not its own

    @property
    def rows(self) -> range:
        return self.crossing or self.slices


def halo_for(strength: float, row_spacing: float) -> int:
    """The depth at which a cut changes a slice by about 0.5%, as measured on noisy phantoms.

    `strength` is that of `TotalVariation`.
    """
    reach = _THINNEST_HALO * max(strength, 1) ** 0.5 / min(row_spacing, 1) ** 0.75
    return min(round(reach), _THICKEST_HALO)


def height_for(halo: int, slices: int, capacity: int) -> int | None:
    """Of the slabs for that many slices, if memory holds `capacity`. None if that is too little."""
    tallest = min(round(2 * halo / _HALO_SHARE), _TALLEST, capacity)
    if slices <= tallest:
        return slices
    if tallest < least_height(halo, slices):
        return None
    return even_height(slices, tallest, halo)


def even_height(slices: int, tallest: int, halo: int) -> int:
    """The least that takes no more slabs than the tallest does."""
    count = _count(slices, tallest, halo)
    return math.ceil((slices + 2 * halo * (count - 1)) / count)


def least_height(halo: int, slices: int) -> int:
    """Below this, over two thirds of the work would go on halos."""
    return min(3 * halo, slices)


def slabs(slices: range, height: int, halo: int, finished: Collection[int]) -> list[Slab]:
    """Those with slices still to do. They lie where they do whatever is finished."""
    count = _count(len(slices), height, halo)
    starts = [slices.start + (len(slices) - height) * k // max(count - 1, 1) for k in range(count)]
    seams = [(start + height + later) // 2 for start, later in itertools.pairwise(starts)]
    cores = itertools.pairwise([slices.start, *seams, slices.stop])
    kept = ([index for index in range(*core) if index not in finished] for core in cores)
    found = map(Slab, (range(start, start + height) for start in starts), kept)
    return [slab for slab in found if slab.kept]


def _count(slices: int, height: int, halo: int) -> int:
    return 1 if slices <= height else math.ceil((slices - 2 * halo) / (height - 2 * halo))
