"""The projector as an operator."""

import math
from dataclasses import replace
from functools import cache, partial

from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend
from sr3gpu.operators import BoundOperator, Operator
from sr3gpu.operators.linear import BuiltInOperator
from sr3gpu.operators.symbols import impulse_symbol
from sr3gpu.tomo.geometry import Geometry, image_grid
from sr3gpu.tomo.projection.preconditioner import ramp_preconditioner


class Projector(BuiltInOperator):
    """Line integrals by Joseph's method, matrix-free. ``A.T`` is the exact adjoint.

    Args:
        shape: The image's (rows, columns), or one number for a square. By default there are as
            many of each as the geometry has detectors. With (slices, rows, columns), the data is a
            stack of (angle, slice, detector). ``A @ volume`` and ``A.T @ stack`` work either way.
            Rays that cross slices always take a volume, by default as tall as the detector sees,
            and give (angle, row, detector).
        pixel_size: In the unit of the geometry's spacing; by default the pitch at the axis.
    """

    entries_at_work = math.inf  # as a projection needs compiled loops at any size

    def __init__(
        self, geometry: Geometry, shape: int | Shape | None = None, pixel_size: float | None = None
    ) -> None:
        shape, self.pixel_size = self.grid = image_grid(geometry, shape, pixel_size)
        super().__init__(shape, geometry.data_shape(shape))
        self.geometry = geometry
        geometry.check_grid(self.grid)
        if geometry.resampling:
            raise ValueError(
                "`align` found that this detector's frames must be interpolated, which a Projector "
                "does not do: give the geometry to `reconstruct`, `fbp` or `check_fit`"
            )

    def variant_for(self, shape: Shape, is_adjoint: bool) -> Operator | None:
        if (len(shape), len(self.in_shape)) == (3, 2):
            slab = Projector(self.geometry, (shape[is_adjoint], *self.in_shape), self.pixel_size)
            if shape == (slab.out_shape if is_adjoint else slab.in_shape):
                return slab
        return None

    def bound_to(self, backend: Backend, name: str) -> BoundOperator:
        # Each direction builds its tables when it is first used, as `A @ x` needs only one.
        builders = self.geometry.projector, self.geometry.backprojector
        forward, adjoint = (cache(partial(build, backend, self.grid)) for build in builders)
        maps = (lambda x, out: forward()(x, out)), (lambda r, out: adjoint()(r, out))
        bound = BoundOperator(backend, *maps, self.in_shape, self.out_shape)

        def symbol(lengths: Shape) -> Array:
            """That of a stack of slices is one's, whatever the frequency across slices."""
            if len(lengths) == 2 or self.geometry.crosses_slices:
                return impulse_symbol(bound, lengths)
            one = Projector(self.geometry, self.in_shape[1:], self.pixel_size)
            return impulse_symbol(one.bound_to(backend, name), lengths[1:])

        preconditioner = ramp_preconditioner(backend, self.geometry, self.grid)
        return replace(bound, symbol=symbol, preconditioner=preconditioner)
