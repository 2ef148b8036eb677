"""The stages before and after a solve, for data in memory. Each surveys it as a scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.alignment.height import domain_for
from sr3gpu.tomo.checking.diagnosis import FitWarning
from sr3gpu.tomo.checking.fit import Fit
from sr3gpu.tomo.corrections import CORRECTIONS, Metal, is_usable
from sr3gpu.tomo.geometry import (
    Domain,
    Geometry,
    Grid,
    Resampling,
    checked_data,
    checked_sinogram,
    image_grid,
)
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import InMemory, Layout
from sr3gpu.tomo.pipeline.partitions import Partition
from sr3gpu.tomo.pipeline.recipe import Known
from sr3gpu.tomo.pipeline.revisiting import diagnosis
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.pipeline.survey import examine
from sr3gpu.tomo.projection import ProjectionData, Projector, resampled
from sr3gpu.tomo.statistics import filled

_UNCORRECTED = {kind.kind: None for kind in CORRECTIONS} | {"phase": 0.0}


def correct(
    sinogram: Array,
    geometry: Geometry,
    weights: Array | None = None,
    *,
    outliers: str = "auto",
    air: str = "auto",
    rings: str = "auto",
    hardening: str | float | Sequence[float] = "auto",
    phase: str | float = "auto",
    count_weights: bool | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Correct a sinogram, or a stack of (angle, row, detector), as `reconstruct_volume` does.

    The keywords are that function's. Views that are shifted along the axis are moved back. Metal is
    left in, as only a solve can put it back.

    Returns:
        The line integrals and their weights, as float32 NumPy arrays. A stack's dead rows come
        back with no weight.
    """
    options: dict[str, Any] = {"outliers": outliers, "air": air, "rings": rings, "phase": phase}
    options |= {"hardening": hardening, "count_weights": count_weights}
    stack, weights = _checked(sinogram, geometry, weights)
    partition = _examined(stack, weights, geometry, {}, options)
    if partition.recipe.preprocessing.get(Metal) and count_weights is None:
        known = partition.recipe.decisions() | {"metal": None}
        del known["count_weights"]  # which then have its starved rays to see to
        partition = _examined(stack, weights, geometry, known, options)
    steps, (stack, valid) = partition.recipe.preprocessing, partition.scan.read()
    weights, rows = weights * valid, range(stack.shape[1])
    if (unrolled := partition.row_geometry.changed(is_rolled=False)).vertical_shifts is not None:
        moved = unrolled.changed(resampling=Resampling(unrolled, len(rows), None))
        stack, weights, _ = resampled(stack, weights, moved)  # or they would pass for outliers
    if dead := [k for k in rows if not is_usable(weights[:, k])]:
        _checks.warn(f"{len(dead)} of the rows, from row {dead[0]} on, are dead, and get no weight")
        stack[:, dead] = weights[:, dead] = 0
    for k in sorted({*rows} - {*dead}):
        beam = partition.row_geometry.at_slice(k)
        stack[:, k], weights[:, k] = steps(stack[:, k], weights[:, k], beam)[:2]
    return stack.reshape(shape := np.shape(sinogram)), weights.reshape(shape)


def align(sinogram: Array, geometry: Geometry, weights: Array | None = None) -> Geometry:
    """The geometry with its centre found, as `reconstruct_volume` finds it. If the data clearly
    calls for it, the angles are reversed, each view gets a shift, and a stack's axis a tilt.

    If frames must be interpolated for a tilt or for shifts along the axis, then `reconstruct`,
    `fbp` and `check_fit` do so. They need the whole stack for that. A `VectorGeometry` is taken to
    be calibrated already.

    Args:
        sinogram: Line integrals, (angle, detector) or (angle, row, detector), as from `correct`.
    """
    stack, weights = _checked(sinogram, geometry, weights)
    return _examined(stack, weights, geometry, _UNCORRECTED, {}, center=None).aligned_geometry()


def check_fit(
    image: Array,
    sinogram: Array,
    geometry: Geometry,
    weights: Array | None = None,
    pixel_size: float | None = None,
) -> Fit:
    """Compare an image's projections with its data, and give a `FitWarning` if they do not agree.

    Args:
        image: From `reconstruct`, with the whole width of the object in it. For a volume, the fit
            of the worst row is returned. A cone's rows that see the object beyond it are left out.
    """
    _checks.finite(image := _checks.real_array(image, "image"), "image")
    stack, weights, geometry = resampled(*_checked(sinogram, geometry, weights), geometry)
    A = Projector(geometry, tuple(image.shape), pixel_size)
    _checks.shaped(_checks.real_array(sinogram, "sinogram"), "sinogram", A.out_shape, "it needs")
    known = {name: getattr(geometry, name, 0.0) for name in ("slope", "pivot")} | _UNCORRECTED
    known |= {"center": geometry.middle_row().center, "is_reversed": False, "is_rolled": False}
    off = dict.fromkeys(["outliers", "air"], "off")
    known |= {} if geometry.setup()["shifts"] is not None else {"shifts": None}
    partition = _examined(stack, weights, geometry, known, off)

    rows = [k for k in range(stack.shape[1]) if is_usable(weights[:, k])]
    for k in rows:
        stack[:, k] = filled(np.ascontiguousarray(stack[:, k]), weights[:, k] > 0)
    data, predicted = ProjectionData(A, stack, weights), to_host(A @ image)
    ends = domain_for(data, may_end_there=True).beyond
    left_out = {row for slices in ends for row in geometry.rows_for(slices, A.grid)}
    judges = {k: partition.fit(data, predicted, k, k) for k in rows if k not in left_out}
    if not (fits := {row: judge() for row, judge in judges.items() if judge}):
        raise ValueError("every row sees the object beyond the image: reconstruct a taller `shape`")
    figures = {row: fit.figures() for row, fit in fits.items()}
    if message := diagnosis(partition, figures, ["too large a `lam`"]):
        _checks.warn(message, FitWarning)
    return max(fits.values(), key=lambda fit: fit.max_threshold_ratio)


def _checked(data: Array, geometry: Geometry, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """As new float32 stacks on the host, with any NaN masked."""
    shape = image_grid(geometry, 1, None).shape
    is_stack = (data := _checks.real_array(data, "sinogram")).ndim == 3
    data = checked_data(data, geometry, shape)[0] if is_stack else checked_sinogram(data, geometry)
    data = to_host(data)
    weights = to_host(_checks.nonnegative_array(1.0 if weights is None else weights, "weights"))
    weights = _checks.spread(weights, "weights", data.shape, "the sinogram") * np.isfinite(data)
    both = np.array([np.where(weights > 0, data, 0), weights], np.float32)
    stack, weights = both.reshape(2, len(data), -1, data.shape[-1])
    return stack, weights


def _examined(
    stack: np.ndarray,
    weights: np.ndarray,
    geometry: Geometry,
    known: Known,
    options: dict[str, Any],
    **setup: Any,
) -> Partition:
    if not any(map(is_usable, weights.swapaxes(0, 1))):
        raise ValueError("the sinogram's values are nearly all NaN, or have no weight")
    if geometry.resampling and geometry.resampling.detector.vertical_shifts is not None:
        raise ValueError("this geometry is aligned already: `correct` first, and `align` once")
    frames = InMemory(np.where(weights > 0, stack, np.nan), Layout(stack.shape), "the sinogram")
    contents = Contents("array", frames, [], values="line-integrals", **geometry.setup() | setup)
    scan = Scan(None, contents, geometry.angles)
    cone = "on" if geometry.crosses_slices else "off"  # as a stack of fans stays one
    settings = Settings.from_user(scan, size=1, cone=cone, **options)[1]
    no_image = {"domain": Domain.around(Grid((scan.slices, 1, 1), settings.pixel_size))}
    return examine(scan, settings, known | no_image | {"is_truncated": False})[0]
