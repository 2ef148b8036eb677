"""The numbers in the names of frames, which may count them or give their angles."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import Angles
from sr3gpu.tomo.io.frames import ScanError

FROM_NAMES = "names"  # as `angles`
_ROUNDING = 0.011  # degrees, as a list of angles may keep only two decimals
_SAME_SPAN = 0.1  # the share by which two lists of the same sweep may differ


class _Field(NamedTuple):
    """A number that stands at the same place in every name, and varies."""

    values: np.ndarray
    last_digit: float

    @property
    def counts(self) -> bool:
        """Whole numbers, all different, of which most follow another."""
        steps = np.diff(np.sort(self.values))
        is_whole = self.last_digit == 1 and self.values.min() >= 0
        return bool(is_whole and steps.min() > 0 and np.median(steps) == 1)

    def gives(self, degrees: np.ndarray, order: np.ndarray, period: float) -> bool:
        gaps = (self.values[order] - degrees + period / 2) % period - period / 2
        return bool(np.abs(gaps).max() < max(self.last_digit, _ROUNDING))


def are_signed(names: list[str]) -> bool:
    """A dash is a minus sign if only some of the names have it."""
    return len({len(re.findall(r"-\d", name)) for name in names}) > 1


def _fields(names: list[str]) -> list[_Field]:
    rows = [re.findall(r"(-?)(\d+)(?:[.,](\d+))?", name) for name in names]
    fields = []
    for column in zip(*rows, strict=True) if len(set(map(len, rows))) == 1 else []:
        is_signed = len({sign for sign, _, _ in column}) > 1
        values = np.array([float(f"{s * is_signed}{whole}.{part}") for s, whole, part in column])
        if np.ptp(values):
            fields.append(_Field(values, 10.0 ** -max(len(part) for _, _, part in column)))
    return fields


def _angles_in(fields: list[_Field]) -> _Field | None:
    choices = fields if len(fields) == 1 else [field for field in fields if not field.counts]
    return choices[0] if len(choices) == 1 else None


def angles(names: list[str]) -> Angles:
    if not (field := _angles_in(_fields(names))):
        raise ScanError(
            f"`angles='{FROM_NAMES}'` needs a file for each frame, whose name holds its angle and "
            "at most its number besides: list the angles in a file instead"
        )
    return Angles(field.values, None, "the files' names")


def hint(names: list[str]) -> Iterator[str]:
    """For a scan with no angles."""
    if (field := _angles_in(_fields(names))) and not field.counts:
        yield f"if the files' names hold the angles, give `angles={FROM_NAMES}`"


def order_for(names: list[str], degrees: np.ndarray, is_range: bool) -> np.ndarray:
    """The frame that goes with each of the angles, given the names in natural order."""
    fields, natural = _fields(names), np.arange(len(names))
    counted = [np.argsort(field.values) for field in fields if field.counts]
    # A range that runs backwards reverses the rotation, and says nothing of the frames' order.
    ranks = natural if is_range else np.argsort(np.argsort(degrees, kind="stable"))
    paired = [np.argsort(f.values, kind="stable")[ranks] for f in fields if not f.counts]
    # An order is beyond doubt if the names then repeat the angles, perhaps wrapped. A frame's
    # number may do so by chance, so it is heard last.
    for field in sorted(fields, key=lambda field: field.counts):
        others = [np.argsort(f.values) for f in fields if f.counts and f is not field]
        for period in (360, 180):
            for order in [natural, *others, *paired]:
                if field.gives(degrees, order, period):
                    return order
    if not counted or fields[0].counts:
        return natural
    # Something else comes before the frame's number. If it is the angle, natural order is a sweep.
    first, steps = fields[0], np.diff(degrees)
    if (np.all(steps > 0) or np.all(steps < 0)) and np.ptp(degrees) <= 360 + _ROUNDING:
        gaps = np.diff(first.values)
        if gaps.min() > 0 and np.ptp(gaps) <= min(2 * first.last_digit, gaps.min()):
            return natural
        if abs(np.ptp(first.values) / np.ptp(degrees) - 1) < _SAME_SPAN:
            _checks.warn(
                f"names such as {names[1]} seem to hold uneven angles, which are not the given "
                f"ones: if they do, give `angles='{FROM_NAMES}'`"
            )
            return natural
    return counted[-1]
