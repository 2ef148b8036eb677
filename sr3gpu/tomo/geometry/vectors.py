"""Beams whose rays cross slices: any scan with a flat detector."""

import math
from typing import Any, Self

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends import Backend, to_host
from sr3gpu.backends.cone_rays import ConeRays
from sr3gpu.tomo.geometry.base import Geometry, Grid, overlap
from sr3gpu.tomo.geometry.planar import FanBeam, ParallelBeam, PlanarGeometry

_NEAREST = 0.05  # of the middle's depth, nearer than which a voxel would fill the detector
_FLAT = 1e-6  # of the volume that three unit vectors could span, below which they lie in a plane
_RIM = np.exp(1j * np.linspace(0, math.tau, 32, endpoint=False))  # points that stand for a circle
_ON_THE_CIRCLE = 0.05  # pixels by which an orbit may stray from one, as printed numbers do


class VectorGeometry(Geometry):
    """Each view by four vectors, as in ASTRA's ``cone_vec`` and ``parallel3d_vec``.

    x runs right and y up, image row 0 is on top, and z rises with the slice. The middle of the
    volume is the origin, and its voxels are cubes.

    Args:
        vectors: (view, 12): the source, the middle of the detector, the step from one column to the
            next, and that from one row to the next, each as (x, y, z).
        detector: Its (rows, columns).
        parallel: The first vector is the rays' direction instead.
    """

    crosses_slices = True
    aspect = 1.0  # of the voxels: a slice's thickness over a pixel's size

    def __init__(self, vectors: Array, detector: Shape, parallel: bool = False) -> None:
        if len(detector := _checks.shape(detector, "detector")) != 2:
            raise ValueError(f"detector must be (rows, columns), not {detector}")
        (self.rows, self.detectors), self.parallel = detector, bool(parallel)
        self.vectors = np.array(to_host(_checks.real_array(vectors, "vectors")), np.float64)
        if self.vectors.shape[1:] != (12,) or not len(self.vectors):
            raise ValueError(f"vectors must have shape (views, 12), not {self.vectors.shape}")
        _checks.finite(self.vectors, "vectors")
        self.vectors.flags.writeable = False
        frames = self._frames()
        is_flat = np.abs(np.linalg.det(frames)) <= _FLAT * np.linalg.norm(frames, axis=1).prod(1)
        if is_flat.any():
            raise ValueError(
                f"in view {is_flat.argmax()} of vectors, the beam and the detector's two steps do "
                "not point three ways: check the order of the 12 columns"
            )
        if (is_behind := self._axis_depths() <= 0).any():
            raise ValueError(
                f"in view {is_behind.argmax()} of vectors, the source faces away from the origin: "
                "put the origin in the object"
            )
        self.angles = np.unwrap(np.arctan2(*(self._normals()[:, :2] * [-1, 1]).T))

    def __repr__(self) -> str:
        sizes = f"{len(self.angles)} views × {self.rows} rows × {self.detectors} detectors"
        return f"<{type(self).__name__} of {sizes}>"

    @property
    def _parts(self) -> np.ndarray:
        """The four vectors, each (view, 3)."""
        return self.vectors.reshape(-1, 4, 3).swapaxes(0, 1)

    def _frames(self) -> np.ndarray:
        """For each view, the two steps and the beam as the columns of a matrix."""
        source, middle, u, v = self._parts
        return np.stack([u, v, source if self.parallel else middle - source], axis=-1)

    def _normals(self) -> np.ndarray:
        """The detector's, of unit length and away from the source."""
        normals = np.linalg.inv(self._frames())[:, 2]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _forms(self) -> np.ndarray:
        """(view, 3, 4): across, up and depth as for `ConeRays`, but in (1, x, y, z), and with a
        depth of 1 on the detector."""
        inverse, point = np.linalg.inv(self._frames()), self._parts[int(self.parallel)]
        forms = np.concatenate([-inverse @ point[..., None], inverse], axis=-1)
        if self.parallel:
            forms[:, 2] = 1, 0, 0, 0
        forms[:, :2] += np.array([[self.detectors - 1], [self.rows - 1]]) / 2 * forms[:, 2:]
        return forms

    def _axis_depths(self) -> np.ndarray:
        return self._forms()[:, 2, 0]

    def _pitch_of(self, step: np.ndarray) -> float:
        return float(np.mean(np.linalg.norm(step, axis=1) * self._axis_depths()))

    @property
    def pitch(self) -> float:
        return self._pitch_of(self._parts[2])

    @property
    def row_pitch(self) -> float:
        """That of the rows, as seen at the axis."""
        return self._pitch_of(self._parts[3])

    def z_spacing(self, row_spacing: float | None, pixel_size: float) -> float:
        if row_spacing is not None:
            raise ValueError("row_spacing is for a stack of slices: a cone's geometry has its own")
        return self.aspect

    def setup(self) -> dict[str, Any]:
        aspect, whole = self.row_pitch / self.pitch, {"vectors": self.vectors, "shifts": None}
        return self.middle_row().setup() | whole | {"parallel": self.parallel, "aspect": aspect}

    def data_shape(self, shape: Shape) -> Shape:
        return len(self.angles), self.rows, self.detectors

    def full_shape(self, shape: Shape, pixel_size: float) -> Shape:
        """As tall as the detector sees, and as far as the views move along the axis."""
        height = self.rows * self.row_pitch + np.ptp(self.heights())
        return (max(1, round(height / pixel_size / self.aspect)), *shape)[-3:]

    def heights(self) -> np.ndarray:
        """For each view, the z at which the axis falls on the middle row, or 0 if it is level."""
        _, up, depth = self._forms().swapaxes(0, 1)
        constant, *_, per_z = (up - (self.rows - 1) / 2 * depth).T
        crosses = np.abs(per_z) > np.linalg.norm(up[:, 1:], axis=1) / 2
        return np.where(crosses, -constant / np.where(crosses, per_z, 1), 0)

    def midplane_row(self) -> float:
        """The row whose rays rise least."""
        _, v, beam = self._frames()[:, 2].T
        return (self.rows - 1) / 2 - float(np.median(beam / np.where(v == 0, np.inf, v)))

    def _with(self, vectors: np.ndarray, **attributes: object) -> "VectorGeometry":
        """With none of the attributes of a subclass, which may no longer hold."""
        found = VectorGeometry.__new__(VectorGeometry)
        kept = "angles", "rows", "detectors", "parallel", "aspect"
        vars(found).update({name: getattr(self, name) for name in kept}, **attributes)
        found.vectors = vectors.reshape(-1, 12)
        return found

    def of_views(self, chosen: np.ndarray | slice) -> "VectorGeometry":
        return self._with(self.vectors[chosen], angles=self.angles[chosen])

    def of_rows(self, rows: range) -> "VectorGeometry":
        source, middle, u, v = self._parts
        middle = middle + (rows.start + rows.stop - self.rows) / 2 * v
        return self._with(np.hstack([source, middle, u, v]), rows=len(rows))

    def raised(self, z: float) -> "VectorGeometry":
        """With the middle of the volume that much higher."""
        is_point = np.array([[not self.parallel], [True], [False], [False]])
        return self._with(self.vectors - (is_point * [0, 0, z]).ravel())

    def about_slices(self, slices: range, grid: Grid) -> "VectorGeometry":
        """That of those slices as a volume by themselves. They may lie beyond the grid's."""
        return self.raised(float(self._z((slices.start + slices.stop) / 2, grid)))

    def binned(self, height: int, width: int) -> "VectorGeometry":
        """The rows and columns that are left over are dropped."""
        source, middle, u, v = self._parts
        middle = middle - (self.detectors % width * u + self.rows % height * v) / 2
        sizes = {"rows": self.rows // height, "detectors": self.detectors // width}
        return self._with(np.hstack([source, middle, width * u, height * v]), **sizes)

    def halved(self) -> "VectorGeometry":
        return self.binned(min(2, self.rows), 2)

    def halved_shape(self, shape: Shape) -> Shape:
        return tuple((n + 1) // 2 for n in shape)

    def _z(self, face: float | np.ndarray, grid: Grid) -> np.ndarray:
        """The height of a slice's lower face."""
        return (np.asarray(face) - grid.shape[0] / 2) * self.aspect * grid.pixel_size

    def rows_at(self, face: float | np.ndarray, grid: Grid) -> np.ndarray:
        """Where in each view the axis falls, at the lower face of that slice."""
        (_, up, depth), z = self._forms().swapaxes(0, 1), self._z(face, grid)
        return (up[:, 0] + z * up[:, 3]) / (depth[:, 0] + z * depth[:, 3])

    def _around(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The forms up and depth, (view, point, 2), on the rim of the cylinder that the grid holds:
        their values at z = 0, and their changes with z."""
        rim = _RIM * grid.pixel_size * max(grid.shape[-2:]) / 2
        forms = self._forms()[:, 1:]
        values = forms[..., :3] @ np.array([np.ones(len(rim)), rim.real, rim.imag])
        return values.swapaxes(0, 1), forms[..., 3:].swapaxes(0, 1)

    def rows_for(self, slices: range, grid: Grid) -> range:
        """Those of the detector, and at least one."""
        values, per_z = self._around(grid)
        heights = (self._z(face, grid) for face in (slices.start, slices.stop))
        ends = [np.divide(*(values + z * per_z)) for z in heights]
        first = min(max(math.floor(np.min(ends) + 0.5), 0), self.rows - 1)
        return range(first, min(max(math.ceil(np.max(ends) + 0.5), first + 1), self.rows))

    def slices_for(self, rows: range, grid: Grid) -> range:
        """The slices that those rows see, which may lie beyond the grid's. Rays that run along the
        axis are followed as far as the grid is wide."""
        (up, depth), (up_per_z, depth_per_z) = self._around(grid)
        edges = np.reshape([rows.start - 0.5, rows.stop - 0.5], (2, 1, 1))
        with np.errstate(all="ignore"):
            z = np.nan_to_num(-(up - edges * depth) / (up_per_z - edges * depth_per_z))
        most = self._z(grid.shape[0], grid) + grid.pixel_size * max(grid.shape[-2:])
        faces = np.clip(z, -most, most) / self.aspect / grid.pixel_size + grid.shape[0] / 2
        return range(math.floor(faces.min() + _FLAT), math.ceil(faces.max() - _FLAT))

    def reach(self, slices: range, occupied: range, grid: Grid) -> tuple[range, range]:
        """The rows that see those slices, and with these the occupied ones that those rows see."""
        rows = self.rows_for(slices, grid)
        seen = overlap(self.slices_for(rows, grid), occupied)
        return rows, range(min(seen.start, slices.start), max(seen.stop, slices.stop))

    def rays(self, grid: Grid, interpolating: bool = False) -> ConeRays:
        (slices, rows, columns), size = grid
        steps = np.array([[0, 0, size], [0, -size, 0], [self.aspect * size, 0, 0]])
        corner = -steps @ (np.array(grid.shape) - 1) / 2
        matrices = self._forms() @ np.vstack([[1, 0, 0, 0], np.c_[corner, steps]])
        matrices /= self._axis_depths()[:, None, None]
        shapes = (slices, rows, columns), (self.rows, self.detectors)
        return ConeRays(*shapes, matrices, size, self.aspect * size, interpolating)

    def check_grid(self, grid: Grid) -> None:
        if self._axis_depths().min() <= 0 or self.rays(grid).least_depths().min() < _NEAREST:
            raise ValueError(
                f"the corners of a volume of {grid.shape} voxels of {grid.pixel_size:g} reach the "
                "source: use a smaller volume, and one unit for all lengths"
            )

    def field_of_view(self, grid: Grid) -> np.ndarray:
        """The disc of the `middle_row`, in the slices that the axis shows on the detector."""
        rows = self.rows_at(np.arange(grid.shape[0])[:, None] + 0.5, grid)
        counts = np.count_nonzero(np.abs(rows - (self.rows - 1) / 2) < self.rows / 2, axis=1)
        return (2 * counts >= counts.max())[:, None, None] & self.middle_row().field_of_view(grid)

    def middle_row(self) -> PlanarGeometry:
        """The fan or parallel beam that is most like this one."""
        forms, spacing = self._forms(), float(np.linalg.norm(self._parts[2], axis=1).mean())
        on_axis = forms[..., 0] + self.heights()[:, None] * forms[..., 3]
        centers, blank = on_axis[:, 0] / on_axis[:, 2], [0.0]
        found: PlanarGeometry = ParallelBeam(blank, self.detectors, centers.mean(), spacing)
        if not self.parallel:
            distance = float(np.mean(1 / np.linalg.norm(forms[:, 2, 1:], axis=1)))
            found = FanBeam(blank, self.detectors, distance, distance, found.center, spacing)
            found = found.changed(source_origin=distance * float(self._axis_depths().mean()))
        shifts = centers - found.center
        return found.changed(angles=self.angles, shifts=shifts if np.ptp(shifts) > _FLAT else None)

    def circle(self) -> tuple[FanBeam, np.ndarray] | None:
        """If the source circles the axis and the detector faces it upright: their fan, and the
        height above the source of each (view, row), as a share of the detector's distance."""
        fan, (source, middle, _, v) = self.middle_row(), self._parts
        if not isinstance(fan, FanBeam):
            return None
        first = middle[:, 2] - (self.rows - 1) / 2 * v[:, 2] - source[:, 2].mean()
        ideal = circular_vectors(fan, self.rows, -first / v[0, 2], v[0, 2]) if v[0, 2] else np.inf
        strays = np.abs(self.raised(source[:, 2].mean()).vectors - ideal).reshape(-1, 4, 3)
        farthest = np.max(strays * [[1], [1], [self.detectors], [self.rows]])
        if farthest > _ON_THE_CIRCLE * fan.spacing:
            return None
        return fan, (first[:, None] + np.arange(self.rows) * v[:, 2:]) / fan.source_detector

    def widened(self, margin: int) -> Self:
        return self.changed(detectors=self.detectors + 2 * margin)

    def projector(self, backend: Backend, grid: Grid) -> Map:
        return backend.projector(self.rays(grid))

    def backprojector(self, backend: Backend, grid: Grid, interpolating: bool = False) -> Map:
        return backend.backprojector(self.rays(grid, interpolating))


def circular_vectors(
    row: PlanarGeometry, rows: int, center_rows: np.ndarray, row_spacing: float, lean: float = 0.0
) -> np.ndarray:
    """Those of a detector of such rows, whose central ray falls on that row in each view. The axis
    may `lean` towards the source, by so many radians."""
    cos, sin, zero = np.cos(row.angles), np.sin(row.angles), np.zeros(len(row.angles))
    level, z = np.c_[-sin, cos, zero], np.array([0, 0, 1])
    beam = math.cos(lean) * level - math.sin(lean) * z
    u, v = row.spacing * np.c_[cos, sin, zero], math.sin(lean) * level + math.cos(lean) * z
    middle = ((row.detectors - 1) / 2 - row.centers)[:, None] * u
    middle += ((rows - 1) / 2 - center_rows)[:, None] * row_spacing * v
    if isinstance(row, FanBeam):
        middle = middle + (row.source_detector - row.source_origin) * beam
        beam = -row.source_origin * beam
    return np.hstack([beam, middle, u, row_spacing * v])
