"""One linear map from a volume's attenuations to whole numbers."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sr3gpu import _checks

DTYPES = ("float32", "uint16", "uint8")
_SPARED = 1e-4  # of the voxels at each end, that a window which is found may clip
_SAMPLE = 2**16  # voxels of each slice, at most, that it is found from


class Encoding(NamedTuple):
    """`window` has the attenuations of 0 and of the type's greatest value."""

    dtype: str = "float32"
    window: tuple[float, float] | None = None

    @property
    def voxel(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def is_integer(self) -> bool:
        return self.dtype != "float32"

    @property
    def step(self) -> float:
        """The attenuation that one unit stands for."""
        assert self.window
        return (self.window[1] - self.window[0]) / np.iinfo(self.voxel).max

    def fitted_to(self, images: Iterable[np.ndarray]) -> "Encoding":
        if not self.is_integer or self.window:
            return self
        # An odd stride does not keep to a few columns.
        sample = np.concatenate([x.ravel()[:: x.size // _SAMPLE | 1].copy() for x in images])
        low, high = (float(f"{end:.6g}") for end in np.quantile(sample, [_SPARED, 1 - _SPARED]))
        high = high if high > low else max(float(sample.max()), low + max(abs(low), 1.0))
        return self._replace(window=(low, high))

    def clipped(self, images: Iterable[np.ndarray]) -> float | None:
        """The share of the voxels that lie outside the window."""
        if not self.window:
            return None
        low, high = map(np.float32, self.window)
        return float(np.mean([np.mean((x < low) | (x > high)) for x in images]))

    def encoded(self, image: np.ndarray) -> np.ndarray:
        """The NaN of a failed slice becomes 0 among integers."""
        if not self.window:
            return image.astype(self.voxel, copy=False)
        inside = np.nan_to_num(image.astype(float), nan=-np.inf).clip(*self.window)
        levels = np.rint((inside - self.window[0]) / self.step)
        return levels.astype(self.voxel)


def checked_encoding(dtype: Any, window: Any) -> Encoding:
    name = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", str(dtype))
    _checks.choice(name, "dtype", DTYPES)
    if window is None:
        return Encoding(name)
    if name == "float32":
        raise ValueError("`window` is for whole numbers: add `dtype='uint16'` or `dtype='uint8'`")
    try:
        low, high = map(float, window.split(":") if isinstance(window, str) else window)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(
            f"`window` is {window!r}: give two attenuations, the lower first, as in 0:0.05"
        )
    return Encoding(name, (low, high))
