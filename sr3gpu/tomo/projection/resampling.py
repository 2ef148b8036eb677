"""The frames of a misaligned detector, interpolated to those of an aligned one."""

from functools import partial

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.tomo.geometry import Geometry

_WHOLE = 0.999  # the share of an interpolated value that must come from valid ones


def resampled(stack: Array, weights: Array, geometry: Geometry) -> tuple[Array, Array, Geometry]:
    """A stack in memory and any weights, if `align` has found that its geometry needs it."""
    if (resampling := geometry.resampling) is None:
        return stack, weights, geometry
    detector, rows, center = resampling
    if stack.ndim != 3 or stack.shape[1] != rows:
        raise ValueError(
            f"the geometry was aligned to a stack of {rows} rows, and the data has shape "
            f"{tuple(stack.shape)}: give that whole stack, or align these rows by themselves"
        )
    backend, found = backend_for(stack), []
    known = backend.xp.ones_like(stack) if weights is None else weights
    both = [backend.xp.reshape(each, (-1,)) for each in (known * stack, known)]
    for index in range(rows):
        row = stack[:, index, :], known[:, index, :]
        if (offsets := detector.row_offsets(index)) is not None:
            row = _between_rows(both, np.clip(index + offsets, 0, rows - 1), rows)
        by = 0 if center is None else center - detector.at_slice(index).center
        found.append(moved_sideways(*row, by))
    values, known = (backend.xp.stack(each, axis=1) for each in zip(*found, strict=True))
    return values, None if weights is None else known, geometry.changed(resampling=None)


def _between_rows(both: list[Array], places: np.ndarray, rows: int) -> tuple[Array, Array]:
    """From the flattened weighted values and weights, at a row for each (view, column)."""
    backend, (views, columns) = backend_for(both[0]), np.indices(places.shape)
    xp, fractions = backend.xp, backend.from_host(places % 1)

    def at(array: Array, row: np.ndarray) -> Array:
        flat = (views * rows + row.astype(int)) * places.shape[1] + columns
        return xp.reshape(xp.take(array, backend.indices(flat.ravel())), places.shape)

    pairs = [(at(each, np.floor(places)), at(each, np.ceil(places))) for each in both]
    total, weight = (below + fractions * (above - below) for below, above in pairs)
    return total / xp.where(weight > 0, weight, backend.scalar(1)), weight


def moved_sideways(values: Array, weights: Array, by: float) -> tuple[Array, Array]:
    """A sinogram and its weights, as a cone's tilted axis must fall on one column."""
    if not by:
        return values, weights
    moved = partial(interpolated, axis=1, places=np.arange(values.shape[1]) + 0.5 - by)
    xp = backend_for(values).xp
    is_whole = moved(xp.astype(weights > 0, values.dtype)) > _WHOLE
    return moved(values), xp.astype(is_whole, values.dtype) * moved(weights)


def interpolated(array: Array, axis: int, places: np.ndarray) -> Array:
    """Linearly, at places that are counted from the first entry's outer edge."""
    backend, last = backend_for(array), array.shape[axis] - 1
    places = np.clip(places - 0.5, 0, last)
    ends = (backend.indices(k.astype(int)) for k in (np.floor(places), np.ceil(places)))
    below, above = (backend.xp.take(array, each, axis=axis) for each in ends)
    fractions = backend.from_host((places % 1).reshape(-1, *[1] * (array.ndim - 1 - axis)))
    return backend.contiguous(below + fractions * (above - below))
