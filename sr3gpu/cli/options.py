"""Options that the commands share, and the values typed for them."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sr3gpu.tomo.io import ANGLE_UNITS, AXES, VALUES


class Number(click.ParamType):
    """A finite number that is not negative, or one of a few words."""

    def __init__(self, *words: str, zero: bool = True) -> None:
        self._words, self._zero, self.name = words, zero, "|".join([*words, "number"])

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value in self._words:
            return value
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not (0 < number < math.inf or (self._zero and number == 0)):
            wanted = " or ".join(
                [*self._words, "a number from 0 up" if self._zero else "a number above 0"]
            )
            self.fail(f"{value} is not {wanted}.", param, ctx)
        return number


class Tilt(click.ParamType):
    name = "auto|off|degrees"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return value if value in ("auto", "off") else float(value)
        except ValueError:
            self.fail(f"{value} is not auto, off or a number.", param, ctx)


class Rows(click.ParamType):
    """``5``, ``5:9``, ``5:`` or ``:9``."""

    name = "a:b"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        first, colon, last = value.partition(":")
        try:
            start = int(first) if first or not colon else 0
            return slice(start, (int(last) if last else None) if colon else start + 1)
        except ValueError:
            self.fail(f"{value} is neither a row nor a range: write it like 0:2.", param, ctx)


_LENGTH = Number(zero=False)
_SCAN_OPTIONS: dict[str, dict[str, Any]] = {
    "angles": {
        "metavar": "SPEC",
        "help": "0:180, 0:360:inclusive, a file, a dataset or names; in degrees.",
    },
    "angle_unit": {"type": click.Choice(ANGLE_UNITS)},
    "dataset": {"metavar": "PATH", "help": "The dataset or variable of projections."},
    "flats": {"metavar": "PATH", "help": "A file, folder, quoted pattern or dataset."},
    "darks": {"metavar": "PATH", "help": "Likewise."},
    "transpose": {
        "is_flag": True,
        "help": "Stored as (detector, angle) or (row, angle, detector).",
    },
    "axis": {"type": click.Choice(AXES), "default": AXES[0], "help": "Of rotation, in a frame."},
    "values": {"type": click.Choice(VALUES), "help": "[default: inferred]"},
    "spacing": {"type": _LENGTH, "help": "The detector's pitch."},
    "row_spacing": {"type": _LENGTH, "help": "Its pitch along the axis. [default: the same]"},
    "source_origin": {
        "type": _LENGTH,
        "help": "Fan or cone: source to axis, in the unit of the pitch.",
    },
    "source_detector": {"type": _LENGTH, "help": "Fan or cone: source to detector."},
    "center_row": {
        "type": float,
        "metavar": "R",
        "help": "The row, from 0, that a cone's central ray meets. [default: the middle]",
    },
    "laminography": {
        "type": float,
        "metavar": "DEGREES",
        "help": "By which the last row's end of the axis leans to the source.",
    },
    "vectors": {
        "metavar": "FILE",
        "help": "Any orbit: 12 numbers for each view, as in ASTRA's cone_vec.",
    },
}


def scan_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add SCAN, and the flags that supply what a file lacks. They are keywords of `load`."""
    for name, settings in reversed(_SCAN_OPTIONS.items()):
        command = click.option(f"--{name.replace('_', '-')}", **settings)(command)
    return click.argument("scan", type=click.Path(path_type=Path))(command)
