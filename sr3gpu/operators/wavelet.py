"""Daubechies' orthogonal wavelets."""

import math
from collections.abc import Sequence

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends import Backend
from sr3gpu.operators.bound import BoundOperator
from sr3gpu.operators.linear import BuiltInOperator

_MOST_MOMENTS = 10  # beyond which the filter's roots are not found to full precision


class Wavelet(BuiltInOperator):
    """An orthogonal wavelet transform, so that ``W.T`` is its inverse, for any shape.

    The output has the same shape, with the coarsest coefficients in its first corner. Ends are
    periodic. Where a level has an odd length, its last entry joins the coarse ones as it is.

    Args:
        moments: How many vanish: 1 is Haar's wavelet, and 4 is "db4".
        levels: How often to halve an axis; by default, while it stays as long as the filter.
        axes: Those to transform; by default all.
    """

    def __init__(
        self,
        shape: int | Shape,
        moments: int = 4,
        levels: int | None = None,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        shape = _checks.shape(shape, "shape")
        super().__init__(shape, shape)
        if (moments := _checks.integer(moments, "moments", 1)) > _MOST_MOMENTS:
            raise ValueError(f"moments must be at most {_MOST_MOMENTS}, but is {moments}")
        axes = _checks.axes(range(len(shape)) if axes is None else axes, "axes", len(shape))
        given = None if levels is None else _checks.integer(levels, "levels", 1)
        usual = [max(1, int(math.log2(n / (2 * moments - 1)))) for n in shape]
        self._levels = [(given or usual[axis]) * (axis in axes) for axis in range(len(shape))]
        self._filter = _low_pass(moments)

    def bound_to(self, backend: Backend, name: str) -> BoundOperator:
        shape, one = self.in_shape, backend.scalar(1)
        forward, inverse = _transforms(backend, shape, self._levels, self._filter)
        return BoundOperator(backend, forward, inverse, shape, shape, lambda lengths: one, gain=1.0)


def _low_pass(moments: int) -> np.ndarray:
    """The filter of least phase with that many zeros at the highest frequency."""
    flat = np.roots([math.comb(moments - 1 + k, k) for k in reversed(range(moments))])
    # Each root y = sin²(ω/2) gives a z = exp(iω) and its inverse.
    middle = 1 - 2 * flat.astype(complex)
    roots = middle + np.sqrt(middle**2 - 1)
    taps = np.poly([*[-1] * moments, *np.where(np.abs(roots) < 1, roots, 1 / roots)]).real
    return math.sqrt(2) * taps / taps.sum()


def _transforms(
    backend: Backend, shape: Shape, levels: list[int], low_pass: np.ndarray
) -> tuple[Map, Map]:
    """One level along each axis that has any left, and then the rest on the coarse corner."""
    if not (axes := [axis for axis, n in enumerate(shape) if levels[axis] > 0 and n > 1]):
        return backend.copy, backend.copy
    tables = [(axis, _tables(shape[axis], low_pass)) for axis in axes]
    splits, merges = ([backend.mixer(shape, a, *t[way]) for a, t in tables] for way in (0, 1))
    corner = tuple((n + 1) // 2 if axis in axes else n for axis, n in enumerate(shape))
    inner, inner_inverse = _transforms(backend, corner, [n - 1 for n in levels], low_pass)
    spare, taken, done = backend.empty(shape), backend.empty(corner), backend.empty(corner)

    def in_corner(transform: Map, x: Array) -> Array:
        return backend.with_corner(
            x, transform(backend.copy(x[tuple(map(slice, corner))], taken), done)
        )

    def in_turn(mixers: list[Map], x: Array, out: Array) -> Array:
        for index, mix in enumerate(mixers):
            x = mix(x, out if (len(mixers) - index) % 2 else spare)
        return x

    def inverse(x: Array, out: Array) -> Array:
        x = backend.copy(x, spare if len(merges) % 2 else out)
        return in_turn(merges, in_corner(inner_inverse, x), out)

    return lambda x, out: in_corner(inner, in_turn(splits, x, out)), inverse


def _tables(n: int, low_pass: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For one level of n entries and for its transpose: the places that each output reads, and
    their weights."""
    half, taps = n // 2, np.arange(len(low_pass))
    places = (2 * np.arange(half)[:, None] + taps + 1 - len(taps) // 2) % (2 * half)
    low, high = (np.tile(f, (half, 1)) for f in (low_pass, low_pass[::-1] * (-1) ** taps))
    odd_one = np.full((n % 2, len(taps)), n - 1)
    places = np.vstack([places, odd_one, places])
    weights = np.vstack([low, odd_one * 0 + (taps == 0), high])
    # Every entry is read equally often, so sorting by the place turns the table over.
    order = np.argsort(places, axis=None, kind="stable").reshape(places.shape)
    return [(places, weights), (order // len(taps), weights.ravel()[order])]
