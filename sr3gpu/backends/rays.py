"""Scan geometry as back ends see it: in pixel and detector indices, with no units or angles."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class ParallelRays:
    """Joseph's model of a parallel-beam scan, with one entry per view in each array.

    Pixel (i, j) falls on detector column ``t = origin + i·row_step + j·column_step``, and its
    weight in ray k is ``length · max(0, 1 − |t − k| / half_width)``.

    If `use_fourier_projector`, a back end may use a quicker pair, within about 0.1% of that on the
    image of an object.
    """

    image_shape: tuple[int, int]
    detectors: int
    origin: NDArray[np.float64]
    row_step: NDArray[np.float64]
    column_step: NDArray[np.float64]
    half_width: NDArray[np.float64]
    length: NDArray[np.float64]
    use_fourier_projector: bool = False

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return len(self.origin), self.detectors

    @property
    def reach(self) -> int:
        """How many rays on each side of a pixel can touch it."""
        return max(1, int(np.ceil(self.half_width.max() - 1e-13)))

    @property
    def across(self) -> NDArray[np.float64]:
        """With `depth`, the forms of a fan whose source is infinitely far."""
        return np.column_stack([self.origin, self.row_step, self.column_step])

    @property
    def depth(self) -> NDArray[np.float64]:
        return np.tile([1.0, 0.0, 0.0], (len(self.origin), 1))

    @property
    def interpolating(self) -> bool:
        """Whether the triangles are other than Joseph's, as in filtered back-projection."""
        larger_step = np.maximum(np.abs(self.row_step), np.abs(self.column_step))
        return not np.allclose(self.half_width, larger_step, rtol=1e-14, atol=0)

    def crossings(self) -> "Crossings":
        """The same model seen from the rays, valid while half_width is the larger step."""
        by_rows = np.abs(self.column_step) >= np.abs(self.row_step)
        along = np.where(by_rows, self.column_step, self.row_step)
        across = np.where(by_rows, self.row_step, self.column_step)
        return Crossings(by_rows, -self.origin / along, 1 / along, -across / along)


class Crossings(NamedTuple):
    """Ray k crosses image line i at ``start + k·ray_step + i·line_step`` pixels along it.

    The lines are the rows where `by_rows` is true, and otherwise the columns.
    """

    by_rows: NDArray[np.bool_]
    start: NDArray[np.float64]
    ray_step: NDArray[np.float64]
    line_step: NDArray[np.float64]


@dataclass(frozen=True)
class FanRays:
    """Joseph's model of a fan-beam scan.

    In each view, pixel (i, j) lies at depth D = ``depth``·(1, i, j), as a share of the axis's
    distance from the source, and falls on detector column t = ``across``·(1, i, j) / D. Its weight
    in ray k is ``length · max(0, 1 − D·|t − k|·sharpness)``, with the two tables of `lines`.

    For filtered back-projection, `interpolating` makes the weight max(0, 1 − |t − k|) / D².
    """

    image_shape: tuple[int, int]
    detectors: int
    across: NDArray[np.float64]  # (view, 3)
    depth: NDArray[np.float64]
    pixel_size: float
    interpolating: bool = False

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return len(self.depth), self.detectors

    def corners(self, form: NDArray[np.float64]) -> NDArray[np.float64]:
        """The values of `across` or `depth` at the image's four corners, (view, corner)."""
        last_row, last_column = (n - 1 for n in self.image_shape)
        return form @ [[1, 1, 1, 1], [0, 0, last_row, last_row], [0, last_column, 0, last_column]]

    def lines(self) -> "Lines":
        # Ray k is where across − k·depth vanishes.
        k = np.arange(self.detectors)
        constant, per_row, per_column = self.across.T[:, :, None] - k * self.depth.T[:, :, None]
        by_rows = np.abs(per_column) >= np.abs(per_row)
        along = np.where(by_rows, per_column, per_row)
        line_step = -np.where(by_rows, per_row, per_column) / along
        length, sharpness = self.pixel_size * np.sqrt(1 + line_step**2), 1 / np.abs(along)
        reach = np.max(1 / (sharpness.min(axis=1) * self.corners(self.depth).min(axis=1)))
        if self.interpolating:
            length, sharpness, reach = np.ones_like(length), np.ones_like(length), 1
        return Lines(by_rows, -constant / along, line_step, length, sharpness, int(np.ceil(reach)))


class Lines(NamedTuple):
    """Tables over (view, ray), and how many rays on each side of a pixel can touch it.

    A ray crosses image line i at ``start + i·line_step``; the lines are rows where `by_rows`.
    """

    by_rows: NDArray[np.bool_]
    start: NDArray[np.float64]
    line_step: NDArray[np.float64]
    length: NDArray[np.float64]
    sharpness: NDArray[np.float64]
    reach: int


Rays = ParallelRays | FanRays
