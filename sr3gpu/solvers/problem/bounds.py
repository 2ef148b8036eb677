"""Bounds on x. Algorithms see them as a regulariser, the indicator function of a box."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import Backend
from sr3gpu.regularizers import BoundRegularizer


@dataclass(frozen=True)
class Box:
    backend: Backend
    low: Array
    high: Array

    def clip(self, x: Array, out: Array) -> Array:
        return self.backend.clip(x, self.low, self.high, out)

    def scaled(self, units: Array) -> "Box":
        return Box(self.backend, self.low * units, self.high * units)

    def indicator(self) -> BoundRegularizer:
        zero = self.backend.scalar(0)
        return BoundRegularizer(
            lambda v, step, out: self.clip(v, out),
            lambda y: zero,
            constraint=True,
            in_units=lambda units: (units, self.scaled(units).indicator()),
        )

    def projected(
        self,
        g: Array,
        x: Array,
        curvature: float,
        units: Array | None,
        scratch: tuple[Array, Array],
    ) -> Array:
        """The projected gradient: as much of the negative gradient g as a step of 1/curvature can
        follow within the bounds. It overwrites g."""
        backend = self.backend
        down = backend.axpby(curvature, self.low, -curvature, x, scratch[0])
        up = backend.axpby(curvature, self.high, -curvature, x, scratch[1])
        if units is not None:
            down, up = (backend.multiply(units * units, side, side) for side in (down, up))
        return backend.clip(g, down, up, out=g)


def bind_bounds(bounds: Any, backend: Backend, shape: Shape) -> Box | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), not {bounds!r}")
    xp = backend.xp
    low, high = _side(bounds[0], -1, backend, shape), _side(bounds[1], 1, backend, shape)
    if not bool(xp.all((low <= high) & (low < math.inf) & (high > -math.inf))):
        raise ValueError(f"bounds must have low ≤ high, with no NaN and a {backend.dtype} between")
    return None if bool(xp.all(xp.isinf(low) & xp.isinf(high))) else Box(backend, low, high)


def _side(given: Any, outwards: int, backend: Backend, shape: Shape) -> Array:
    """One bound as a full array, rounded inwards so that it holds in any precision."""
    xp = backend.xp
    if given is None or isinstance(given, numbers.Real):
        exact = outwards * math.inf if given is None else float(given)
        bound = backend.scalar(exact)
        outside = xp.asarray(outwards * (float(bound) - exact) > 0, device=backend.device)
    else:
        array = _checks.real_array(given, "bounds")
        _checks.same_place(array, "bounds", xp, backend.device)
        array = _checks.spread(array, "bounds", shape, "x")
        bound = xp.astype(array, backend.dtype)
        outside = bound > array if outwards > 0 else bound < array
    bound = xp.where(outside, xp.nextafter(bound, backend.scalar(-outwards * math.inf)), bound)
    return backend.copy(xp.broadcast_to(bound, shape), backend.empty(shape))
