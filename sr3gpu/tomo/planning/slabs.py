"""A volume as overlapping slabs, each of which is solved by itself.

A slab's end rows lack neighbours, and that shows less and less further in. So each slab is solved
with a halo of rows that are then dropped.
"""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

_THINNEST_HALO, _THICKEST_HALO = 4, 24  # rows
_HALO_SHARE, _TALLEST = 1 / 4, 96  # of a slab, and its rows. Taller ones would save little time


class Slab(NamedTuple):
    rows: range
    kept: list[int]


def halo_for(strength: float, row_spacing: float) -> int:
    """The depth at which a cut changes a slice by about 0.5%, as measured on noisy phantoms.

    `strength` is that of `TotalVariation`.
    """
    reach = _THINNEST_HALO * max(strength, 1) ** 0.5 / min(row_spacing, 1) ** 0.75
    return min(round(reach), _THICKEST_HALO)


def height_for(halo: int, rows: int, capacity: int) -> int | None:
    """Of the slabs for that many rows, if memory holds `capacity`. None if that is too little."""
    tallest = min(round(2 * halo / _HALO_SHARE), _TALLEST, capacity)
    if rows <= tallest:
        return rows
    if tallest < least_height(halo, rows):
        return None
    count = _count(rows, tallest, halo)
    return math.ceil((rows + 2 * halo * (count - 1)) / count)


def least_height(halo: int, rows: int) -> int:
    """Below this, over two thirds of the work would go on halos."""
    return min(3 * halo, rows)


def slabs(rows: range, height: int, halo: int, finished: Collection[int]) -> list[Slab]:
    """Those with rows still to do. They lie where they do whatever is finished."""
    count = _count(len(rows), height, halo)
    starts = [rows.start + (len(rows) - height) * k // max(count - 1, 1) for k in range(count)]
    seams = [(start + height + later) // 2 for start, later in itertools.pairwise(starts)]
    cores = itertools.pairwise([rows.start, *seams, rows.stop])
    found = (
        Slab(range(start, start + height), [row for row in range(*core) if row not in finished])
        for start, core in zip(starts, cores, strict=True)
    )
    return [slab for slab in found if slab.kept]


def _count(rows: int, height: int, halo: int) -> int:
    return 1 if rows <= height else math.ceil((rows - 2 * halo) / (height - 2 * halo))
