"""Values typed on the command line."""

import math
from typing import Any

import click

from sr3gpu.backends.devices import cuda_obstacle


class Number(click.FloatRange):
    """A finite number in a range."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def chosen_device(wanted: str) -> str:
    """``"cpu"`` or ``"cuda"``, for the value of --device."""
    obstacle = None if wanted == "cpu" else cuda_obstacle()
    if obstacle is None:
        return "cpu" if wanted == "cpu" else "cuda"
    if wanted == "cuda":
        raise ValueError(f"--device cuda is not possible, as {obstacle}; or use --device cpu")
    click.echo(f"Using the CPU, as {obstacle}.", err=True)
    return "cpu"


def row_range(text: str | None, count: int) -> range:
    """The rows meant by ``5``, ``5:9``, ``5:`` or ``:9``, of a scan that has `count`."""
    if text is None:
        return range(count)
    first, colon, last = text.strip().partition(":")
    try:
        start = int(first) if first or not colon else 0
        stop = (int(last) if last else count) if colon else start + 1
    except ValueError:
        raise ValueError(f"--rows {text} is neither a row nor a range: write it like 0:2") from None
    if not 0 <= start < stop <= count:
        raise ValueError(f"--rows {text} is empty or outside the scan: choose within 0:{count}")
    return range(start, stop)
