"""Names for the kinds of value that pass between modules."""

from collections.abc import Callable
from typing import Any, TypeAlias

Array: TypeAlias = Any
"""An array of any Array API namespace."""

Scalar: TypeAlias = Any
"""A number that lives with the arrays: 0-d, and on their device."""

Shape: TypeAlias = tuple[int, ...]

Map: TypeAlias = Callable[[Array, Array], Array]
"""``result = map(x, out)``. The result is the caller's own, and may be stored in ``out``."""
