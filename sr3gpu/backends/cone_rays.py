"""Rays that cross slices, as back ends see them: a 3 × 4 matrix for each view."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sr3gpu.backends.rays import FanRays, Rays

NEAREST = 0.02  # a depth that no voxel has. Rays that miss the volume may go nearer the source
MOST_SHARED = 4  # lines that share a map along z
_MOST_SLIP = 0.6  # slices by which sharing may move the steepest ray; on average it is 0
_ROUNDING = 1e-9  # of a form's coefficients, below which one of them is meant to be 0
# Of a ray's direction, so that rounding does not settle the ties that symmetric scans are full of.
PREFERENCE = np.array([1, 1 + 2**-10, 1 + 2**-11])


@dataclass(frozen=True)
class ConeRays:
    """In each view, the voxel P = (1, slice, row, column) lies at the depth D = ``depth``·P, which
    is 1 in the middle of the volume. It falls on column ``across``·P / D and row ``up``·P / D.

    The model is that of `UprightRays` where they exist. Otherwise it is Joseph's in 3-D: a ray sums
    the planes across its main direction, interpolated bilinearly at the crossings.

    Attributes:
        matrices: (view, form, coefficient), with the forms across, up and depth.
        interpolating: Asks for the back-projection of FDK, which needs upright rays.
    """

    image_shape: tuple[int, int, int]
    detector_shape: tuple[int, int]
    matrices: np.ndarray
    pixel_size: float
    thickness: float
    interpolating: bool = False

    @property
    def sinogram_shape(self) -> tuple[int, int, int]:
        return len(self.matrices), *self.detector_shape

    @property
    def voxel_size(self) -> np.ndarray:
        return np.array([self.thickness, self.pixel_size, self.pixel_size])

    @cached_property
    def upright(self) -> "UprightRays | None":
        across, up, depth = self.matrices.swapaxes(0, 1)
        in_plane = depth[:, 2:]
        # The row that is level with the source; any will do for a parallel beam.
        level = np.sum(up[:, 2:] * in_plane, 1) / np.maximum(np.sum(in_plane**2, 1), 1e-300)
        up = up - level[:, None] * depth
        strays = np.c_[across[:, 1], depth[:, 1], up[:, 2:]]
        is_upright = np.all(np.abs(strays) < _ROUNDING * np.abs(up[:, 1:2]))
        if not is_upright or len(set(np.sign(up[:, 1]))) > 1:
            return None
        heights = np.c_[0.5 - up[:, 0] / up[:, 1], (-0.5 - level) / up[:, 1], 1 / up[:, 1]]
        (slices, *image), (rows, columns) = self.image_shape, self.detector_shape
        forms = across[:, [0, 2, 3]], depth[:, [0, 2, 3]]
        plane = FanRays((image[0], image[1]), columns, *forms, self.pixel_size, self.interpolating)
        return UprightRays(plane, slices, rows, heights, self.thickness)

    def crossings(self, view: int) -> "PlaneCrossings":
        rows, columns = (n.reshape(-1, 1) for n in np.indices(self.detector_shape))
        across, up, depth = self.matrices[view]
        first, second = across - columns * depth, up - rows * depth  # both vanish along a ray
        direction = np.cross(first[:, 1:], second[:, 1:])
        axis = np.argmax(np.abs(direction) * PREFERENCE, axis=1)
        order = (axis[:, None] + np.arange(3)) % 3
        along, *others = np.take_along_axis(direction, order, 1).T
        (_, a, b), (_, c, d) = (np.take_along_axis(f[:, 1:], order, 1).T for f in (first, second))
        e, f = first[:, 0], second[:, 0]
        start, length = np.array([b * f - d * e, c * e - a * f]), direction * self.voxel_size
        return PlaneCrossings(
            axis, start / along, others / along, np.linalg.norm(length, axis=1) / np.abs(along)
        )

    def reaches(self) -> np.ndarray:
        """For each view, how many columns and rows from where a voxel of depth 1 falls a ray may
        be and still touch it."""
        depth, found = self.matrices[:, 2, 1:], []
        for form, count in enumerate(self.detector_shape[::-1]):
            normals = self.matrices[:, form, 1:] - np.reshape([0, count - 1], (2, 1, 1)) * depth
            found.append(np.sort(np.abs(normals))[..., 1:].sum(axis=-1).max(axis=0))
        return np.column_stack(found)

    def least_depths(self) -> np.ndarray:
        corners = itertools.product([1], *((0, n - 1) for n in self.image_shape))
        return np.min(self.matrices[:, 2] @ np.transpose([*corners]), axis=1)


class PlaneCrossings(NamedTuple):
    """A ray crosses plane i of its `axis` at ``start + i·step`` along the two axes that follow that
    one, cyclically. The rays of a view are in a row."""

    axis: np.ndarray
    start: np.ndarray
    step: np.ndarray
    length: np.ndarray


@dataclass(frozen=True)
class UprightRays:
    """The rays to a detector whose columns run along z and whose rows are level.

    Those of one column share their path in the `plane`, which is followed by Joseph's method. Along
    z, a ray takes the mean of the voxels between its row's two edges. At depth D, the edge before
    row e is ``source + D·(bottom + e·pitch)`` slices above the volume's lower face. Each run of
    `shared` lines takes the depth of its middle.

    For FDK, a voxel interpolates the detector at its middle, with the outer rows drawn out.

    Attributes:
        heights: The source, bottom and pitch of each view.
    """

    plane: FanRays
    slices: int
    rows: int
    heights: np.ndarray
    thickness: float

    @cached_property
    def lines(self) -> "UprightLines":
        by_rows, start, step, length, *_ = self.plane.lines()
        middle, per_row, per_column = self.plane.depth.T[:, :, None]
        along, across = (
            np.where(by_rows, *pair) for pair in [(per_row, per_column), (per_column, per_row)]
        )
        return UprightLines(
            by_rows, start, step, length, middle + start * across, along + step * across
        )

    @cached_property
    def shared(self) -> int:
        _, bottom, pitch = self.heights.T
        highest = np.maximum(np.abs(bottom), np.abs(bottom + self.rows * pitch))
        climb = np.max(highest[:, None] * np.abs(self.lines.depth_step))
        return int(min(1 + 2 * _MOST_SLIP / max(climb, _ROUNDING), MOST_SHARED))


class UprightLines(NamedTuple):
    """Tables over (view, column), as in `Lines`, with the depth at line 0 and its change.

    A ray to the height h = bottom + (row + ½)·pitch has the length
    hypot(length, h·thickness·depth_step) between two lines.
    """

    by_rows: np.ndarray
    start: np.ndarray
    step: np.ndarray
    length: np.ndarray
    depth: np.ndarray
    depth_step: np.ndarray


AnyRays = Rays | ConeRays
