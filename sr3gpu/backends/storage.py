"""The part of a back end that makes, copies and rearranges arrays, in the Array API."""

import math
from collections.abc import Sequence

import array_api_compat
import numpy as np

from sr3gpu._types import Array, Scalar, Shape


class Storage:
    def __init__(self, like: Array) -> None:
        self.xp = array_api_compat.array_namespace(like)
        self.device = array_api_compat.device(like)
        self.dtype = like.dtype
        self.eps = float(self.xp.finfo(self.dtype).eps)

    def zeros(self, shape: Shape) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def empty(self, shape: Shape) -> Array:
        return self.xp.empty(shape, dtype=self.dtype, device=self.device)

    def scalar(self, value: float) -> Scalar:
        return self.xp.full((), value, dtype=self.dtype, device=self.device)

    def as_array(self, scalar: Scalar) -> Array:
        """A scalar as a user gets it. Inside, it need only work with operators and with `xp`."""
        return scalar

    def indices(self, numbers: np.ndarray) -> Array:
        return self.xp.asarray(numbers, device=self.device)

    def from_host(self, array: np.ndarray) -> Array:
        rounded = array.astype(
            np.float32 if self.dtype == self.xp.float32 else np.float64, order="C"
        )
        return self.xp.asarray(rounded, device=self.device)

    def contiguous(self, array: Array) -> Array:
        """`array` in this dtype, and in the layout that the other primitives need."""
        return self.xp.astype(array, self.dtype, copy=False)

    def copy(self, x: Array, out: Array) -> Array:
        """A copy of `x`, whatever its layout and real dtype."""
        return self.xp.astype(x, self.dtype, copy=True)

    def fresh(self, x: Array) -> Array:
        """A new array of this precision, real or complex as `x` is."""
        if self.xp.isdtype(x.dtype, "real floating"):
            return self.copy(x, self.empty(x.shape))
        return self.as_complex(self.as_parts(x, self.empty((2, *x.shape))))

    def as_parts(self, z: Array, out: Array) -> Array:
        """The real and imaginary parts of any array, along a new first axis."""
        xp = self.xp
        is_real = xp.isdtype(z.dtype, "real floating")
        return self.copy(
            xp.stack([z, xp.zeros_like(z)] if is_real else [xp.real(z), xp.imag(z)]), out
        )

    def as_complex(self, parts: Array) -> Array:
        """The inverse of that, in a new array."""
        return parts[0, ...] + 1j * parts[1, ...]

    def with_corner(self, x: Array, corner: Array) -> Array:
        """`x`, which may be overwritten, with that as its first entries along each axis."""
        for axis in range(x.ndim):
            rest = (*map(slice, x.shape[:axis]), slice(corner.shape[axis], None))
            if corner.shape[axis] < x.shape[axis]:
                beside = x[(*rest, *map(slice, corner.shape[axis + 1 :]))]
                corner = self.xp.concat([corner, beside], axis=axis)
        return corner

    def split(self, flat: Array, shapes: Sequence[Shape]) -> list[Array]:
        """Consecutive shaped views of a vector."""
        parts, start = [], 0
        for shape in shapes:
            stop = start + math.prod(shape)
            parts.append(self.xp.reshape(flat[start:stop], shape))
            start = stop
        return parts

    def join(self, parts: Sequence[Array], out: Array) -> Array:
        """The vector of `parts`, each computed with its view from ``split(out)`` as output."""
        return self.xp.concat([self.xp.reshape(part, (-1,)) for part in parts])


class NumpyStorage(Storage):
    """What the two back ends for NumPy share, their scalars included."""

    check_every = 1  # the host is the device, so a check costs nothing

    def __init__(self, like: Array) -> None:
        super().__init__(like)
        self.real, self.complex = self.dtype.type, np.result_type(self.dtype, np.complex64)

    def scalar(self, value: float) -> Scalar:
        return self.real(value)

    def fresh(self, x: Array) -> Array:
        return np.array(x, self.complex if np.iscomplexobj(x) else self.dtype, order="C")

    def as_complex(self, parts: Array) -> Array:
        z = np.empty(parts.shape[1:], self.complex)
        z.real, z.imag = parts
        return z

    def select(self, condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
        return if_true if condition else if_false

    def ratio(self, numerator: Scalar, denominator: Scalar) -> Scalar:
        if getattr(denominator, "ndim", 0):
            return numerator / np.where(denominator == 0, np.inf, denominator)
        return numerator / denominator if denominator else self.real(0) * numerator
