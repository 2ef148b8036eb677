"""The sinograms of a planar geometry's slices, each read from the detector rows that it needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sr3gpu._types import Array
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.io.flats import Exposure
from sr3gpu.tomo.io.scan import Scan


@dataclass(frozen=True)
class StoredSinogram:
    """One that is read and not yet converted, which can be left to another thread."""

    row: int  # the number of its slice
    exposure: Exposure
    place: int | np.ndarray  # where it lies in the exposure

    def converted(self, device: str = "cpu") -> tuple[Array, Array]:
        """The line integrals and their weights, there or on the GPU that they were read to."""
        return self.exposure.on(device).sinogram(self.place)


@dataclass(frozen=True)
class DamagedSinogram:
    row: int
    error: Exception


Reader = Callable[[list[int]], list[StoredSinogram | DamagedSinogram]]
"""From the numbers of some rows, as `read_sinograms` takes them."""


def read_sinograms(
    scan: Scan,
    geometry: PlanarGeometry,
    slices: list[int],
    views: slice = slice(None),
    device: str = "cpu",
) -> list[StoredSinogram | DamagedSinogram]:
    """In one pass, for ascending slices. A damaged chunk does not cost the slices beside it."""

    def one_by_one() -> list[StoredSinogram | DamagedSinogram]:
        return [read_sinograms(scan, geometry, [index], views, device)[0] for index in slices]

    used, step = geometry.of_views(views), math.gcd(*np.diff(slices).tolist()) or 1
    rows = used.rows_for(range(slices[0], slices[-1] + 1, step))
    if step > 2 * (slices[0] - rows.start) > 0:  # most of the rows would be read for nothing
        return one_by_one()
    first = max(rows.start, 0)
    try:
        wanted = slice(first, min(rows.stop, scan.shape[1]), rows.step)
        exposure = scan.exposure(wanted, views, device)
    except ValueError as error:
        return [DamagedSinogram(slices[0], error)] if len(slices) == 1 else one_by_one()

    def stored(index: int) -> StoredSinogram:
        place, offsets = (index - first) // rows.step, used.row_offsets(index)
        return StoredSinogram(index, exposure, place if offsets is None else place + offsets)

    return [stored(index) for index in slices]
