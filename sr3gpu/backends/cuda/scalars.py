"""Scalars whose arithmetic is left for the next pass to do, instead of taking a launch each."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from typing import Any, Protocol

import cupy

from sr3gpu._types import Array
from sr3gpu.backends.cuda.program import Cell, Slot


class Schedule(Protocol):
    """What a scalar asks of the schedule that made it."""

    dtype: Any

    @property
    def in_charge(self) -> Schedule: ...
    def formula(self, name: str, *operands: Any) -> list[DeviceScalar]: ...
    def settle(self, slot: Slot) -> None: ...
    def view(self, slot: Slot) -> Array: ...


def _binary(formula: str, plain: Callable[[Any, Any], Any], swapped: bool = False) -> Any:
    def method(self: DeviceScalar, other: Any) -> Any:
        operands = (other, self) if swapped else (self, other)
        return self.apply(formula, plain, *operands)

    return method


class DeviceScalar:
    """Acts as a 0-d array, and becomes one for whatever has no formula. A condition is 0 or 1."""

    __slots__ = "cell", "schedule"
    __array_ufunc__ = None  # makes NumPy and CuPy leave mixed arithmetic to the methods here
    shape, ndim = (), 0

    def __init__(self, schedule: Schedule, cell: Cell) -> None:
        self.schedule, self.cell = schedule, cell

    @property
    def dtype(self) -> Any:
        return self.schedule.dtype

    def as_array(self) -> Array:
        if not isinstance(self.cell, Slot):
            return cupy.full((), self.cell, self.dtype)
        self.cell.free = None  # as the array may outlive this
        return self.schedule.view(self.cell)

    def copy(self) -> Array:
        """A 0-d array, which unlike `as_array` does not hold on to this one's storage."""
        return (
            self.schedule.view(self.cell).copy() if isinstance(self.cell, Slot) else self.as_array()
        )

    def apply(self, formula: str, plain: Callable[..., Any], *operands: Any) -> Any:
        """The formula, if all the operands are scalars like this one, and otherwise `plain`."""
        if all(map(self._matches, operands)):
            return self.schedule.in_charge.formula(formula, *operands)[0]
        return plain(*map(for_cupy, operands))

    def _matches(self, value: Any) -> bool:
        if isinstance(value, DeviceScalar | cupy.ndarray):
            return value.ndim == 0 and value.dtype == self.dtype
        return isinstance(value, numbers.Real)

    def __float__(self) -> float:
        return float(self.schedule.view(self.cell)) if isinstance(self.cell, Slot) else self.cell

    def __bool__(self) -> bool:
        return bool(float(self))

    def __int__(self) -> int:
        return int(float(self))

    def __neg__(self) -> DeviceScalar:
        return -1 * self

    def __abs__(self) -> DeviceScalar:
        return self.apply("abs", abs, self)

    def __pow__(self, power: Any) -> Any:
        if isinstance(power, numbers.Real) and power in (2, 0.5):
            return self * self if power == 2 else self.apply("sqrt", cupy.sqrt, self)
        return self.as_array() ** for_cupy(power)

    def __ne__(self, other: Any) -> Any:
        return (self == other) == 0

    def __and__(self, other: Any) -> Any:
        return self.apply("multiply", cupy.logical_and, self, other)

    def __or__(self, other: Any) -> Any:
        return self.apply("maximum", cupy.logical_or, self, other)

    def __invert__(self) -> DeviceScalar:
        return self == 0

    __rand__, __ror__ = __and__, __or__
    __add__ = __radd__ = _binary("add", operator.add)
    __mul__ = __rmul__ = _binary("multiply", operator.mul)
    __sub__, __rsub__ = (_binary("subtract", operator.sub, swapped) for swapped in (False, True))
    __truediv__, __rtruediv__ = (_binary("divide", operator.truediv, s) for s in (False, True))
    __lt__, __gt__ = (_binary("less", operator.lt, swapped) for swapped in (False, True))
    __le__, __ge__ = (_binary("less_equal", operator.le, swapped) for swapped in (False, True))
    __eq__ = _binary("equal", operator.eq)


def for_cupy(value: Any) -> Any:
    """`value`, with any of these scalars in it made an array."""
    if type(value) in (list, tuple):
        return type(value)(map(for_cupy, value))
    return value.as_array() if isinstance(value, DeviceScalar) else value


class Namespace:
    """CuPy's Array API namespace, for these scalars too."""

    _FORMULAS = {"where": "select"} | {
        name: name for name in ("maximum", "minimum", "hypot", "abs", "sqrt")
    }

    def __init__(self, plain: Any) -> None:
        self.__wrapped__ = plain

    def __getattr__(self, name: str) -> Any:
        member, formula = getattr(self.__wrapped__, name), self._FORMULAS.get(name)
        if isinstance(member, type) or not callable(member):
            return member

        def function(*args: Any, **options: Any) -> Any:
            scalar = next((arg for arg in args if isinstance(arg, DeviceScalar)), None)
            if formula and scalar is not None:
                return scalar.apply(formula, member, *args)
            return member(*for_cupy(args), **options)

        setattr(self, name, function)
        return function
