"""The part of space that is solved for, and the part of that which is wanted."""

from dataclasses import dataclass

import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends import backend_for
from sr3gpu.tomo.geometry.base import Grid


@dataclass(frozen=True)
class Domain:
    """Rays meet whatever of the object lies around or beyond the wanted image. Unless that is
    solved for too, it is blamed on the image's rim and on its end slices.

    Attributes:
        corner: The index in `solved` of the first voxel of `saved`.
    """

    solved: Grid
    saved: Grid
    corner: Shape

    @classmethod
    def around(cls, saved: Grid, margin: int = 0, slices: range | None = None) -> "Domain":
        """With a margin of pixels, and any slices of a volume, which include its own."""
        shape, corner = [n + 2 * margin for n in saved.shape[-2:]], [margin, margin]
        if len(saved.shape) == 3:
            slices = slices or range(saved.shape[0])
            shape, corner = [len(slices), *shape], [-slices.start, *corner]
        return cls(Grid(tuple(shape), saved.pixel_size), saved, tuple(corner))

    @property
    def slices(self) -> range:
        """Those that are solved for, counted from the first that is saved."""
        return range(-self.corner[0], self.solved.shape[0] - self.corner[0])

    @property
    def beyond(self) -> list[range]:
        """Any that lie below the saved ones, and any above."""
        if len(self.saved.shape) < 3:
            return []
        ends = range(self.slices.start, 0), range(self.saved.shape[0], self.slices.stop)
        return list(filter(None, ends))

    @property
    def size(self) -> int:
        return self.saved.shape[-1]

    @property
    def padded_size(self) -> int:
        return self.solved.shape[-1]

    def cropped(self, array: Array, axes: int = 3) -> Array:
        """The saved part along that many of the last axes."""
        if self.solved == self.saved:
            return array
        window = [slice(k, k + n) for k, n in zip(self.corner, self.saved.shape, strict=True)]
        return backend_for(array).fresh(array[(..., *window[-axes:])])

    def padded(self, array: Array) -> Array:
        """An array over the saved grid, with its faces repeated."""
        backend, shapes = backend_for(array), (self.saved.shape, self.solved.shape)
        for axis, (first, length, wanted) in enumerate(zip(self.corner, *shapes, strict=True)):
            nearest = np.clip(np.arange(wanted) - first, 0, length - 1)
            array = backend.xp.take(array, backend.indices(nearest), axis=axis)
        return array
