"""The discrete gradient."""

from collections.abc import Sequence

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend
from sr3gpu.backends.records import Differences
from sr3gpu.operators.bound import BoundOperator
from sr3gpu.operators.linear import BuiltInOperator


class Gradient(BuiltInOperator):
    """Forward differences, with a zero in the last place of each.

    The output has shape ``(len(axes), *shape)``, so `L1` of it is anisotropic total variation and
    `L21` of it is isotropic.

    Args:
        axes: Those along which differences are taken; by default all.
        spacing: What they are divided by: one number, or one for each of `axes`.
    """

    def __init__(
        self,
        shape: int | Shape,
        axes: int | Sequence[int] | None = None,
        spacing: float | Sequence[float] = 1.0,
    ) -> None:
        shape = _checks.shape(shape, "shape")
        self.axes = _checks.axes(range(len(shape)) if axes is None else axes, "axes", len(shape))
        given = list(spacing) if np.iterable(spacing) else [spacing] * len(self.axes)
        if len(given) != len(self.axes):
            raise ValueError(f"spacing has {len(given)} entries, for {len(self.axes)} axes")
        self.spacing = tuple(_checks.positive(step, "spacing") for step in given)
        super().__init__(shape, (len(self.axes), *shape))

    def bound_to(self, backend: Backend, name: str) -> BoundOperator:
        along = Differences(self.axes, tuple(1 / step for step in self.spacing))

        def symbol(lengths: Shape) -> Array:
            """It leaves out any leading axes that have no differences."""
            first = min(self.axes)
            frequencies = np.ix_(*(np.pi * np.arange(n) / n for n in lengths[first:]))
            terms = (
                backend.from_host((2 * scale * np.sin(frequencies[axis - first] / 2)) ** 2)
                for axis, scale in along
            )
            return sum(terms, backend.zeros(lengths[first:]))

        return BoundOperator(
            backend,
            lambda x, out: backend.gradient(x, along, out),
            lambda g, out: backend.gradient_adjoint(g, along, out),
            self.in_shape,
            self.out_shape,
            symbol,
            differences=along,
        )
