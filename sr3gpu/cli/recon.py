"""`sr3gpu recon`."""

from typing import Any

import click
from click.core import ParameterSource

from sr3gpu import tomo
from sr3gpu.backends.devices import DEVICES
from sr3gpu.cli.first_run import compiling_ahead
from sr3gpu.cli.options import Number, Rows, Tilt, scan_options
from sr3gpu.cli.wording import with_flags
from sr3gpu.tomo.alignment import DIRECTIONS
from sr3gpu.tomo.choosing.chooser import ACROSS_SLICES, EDGES, METHODS, RULES
from sr3gpu.tomo.corrections import OUTLIERS, RINGS, SWITCH
from sr3gpu.tomo.pipeline.settings import AUTO_OR_OFF
from sr3gpu.tomo.volume.export.window import DTYPES


def _choice(flag: str, options: tuple[str, ...], explanation: str | None = None) -> Any:
    return click.option(
        flag, type=click.Choice(options), default=options[0], show_default=True, help=explanation
    )


@click.command()
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(),
    help="A .tif, .h5, .npy, .ome.tif, .ome.zarr or .mrc; or a folder/ or name_%04d.tif.",
)
@click.option("--rows", type=Rows(), help="The slices of detector rows A to B − 1. [default: all]")
@click.option(
    "--survey-rows",
    type=Rows(),
    help="Find the centre, the corrections and λ from these rows. [default: all]",
)
@click.option(
    "--like",
    type=click.Path(),
    metavar="REPORT.json",
    help="Apply an earlier run's recipe, with no search. Other flags overrule it.",
)
@click.option(
    "--every", type=click.IntRange(1), default=1, metavar="K", help="Keep views 0, K, 2K, …"
)
@click.option(
    "--bin", type=click.IntRange(1), default=1, metavar="K", help="Average squares of K × K pixels."
)
@click.option("--center", type=Number("auto"), help="The axis's 0-based column. [default: auto]")
@click.option(
    "--lam", type=Number(*RULES), help="The weight of the total variation. [default: auto]"
)
@_choice("--across-slices", ACROSS_SLICES, "Total variation in 3-D. If auto, it is chosen with λ.")
@_choice("--edges", EDGES, "Sharp ones keep the contrast of small features. Likewise.")
@_choice("--method", METHODS, "TV, slightly relaxed or not at all; or filtered back-projection.")
@click.option(
    "--size", type=click.IntRange(1), metavar="N", help="Pixels on a side. [default: detectors]"
)
@click.option("--pixel-size", type=Number(zero=False), help="[default: the pitch at the axis]")
@click.option("--nonnegative/--allow-negative", default=None, help="[default: chosen along with λ]")
@_choice("--outliers", OUTLIERS, "Mask zingers and bad frames, and follow drifting flats.")
@click.option("--tilt", type=Tilt(), default="auto", show_default=True, help="Of the axis.")
@click.option(
    "--shifts",
    metavar="auto|off|FILE",
    default="auto",
    show_default=True,
    help="Of each view, in pixels.",
)
@_choice("--direction", DIRECTIONS, "In which a fan beam's angles run.")
@_choice("--air", SWITCH, "Make the air at the detector's ends transmit 1.")
@_choice("--rings", RINGS, "Which stripes to remove from the sinogram.")
@_choice("--pad", SWITCH, "Solve on a wider grid, for an object that overhangs.")
@click.option(
    "--count-weights/--no-count-weights",
    default=None,
    help="Trust each ray in proportion to its counts. [default: only starved ones]",
)
@_choice("--metal", AUTO_OR_OFF, "Leave out the rays that metal has stopped.")
@click.option(
    "--hardening",
    metavar="auto|off|flatten|C2[,C3]",
    default="auto",
    show_default=True,
    help="Replace each line integral p by p + C2 p^2 + C3 p^3.",
)
@click.option(
    "--phase",
    type=Number("auto", "off"),
    default="auto",
    show_default=True,
    help="The length of Paganin's filter for fringes, in pixels.",
)
@click.option("--delta-beta", type=Number(zero=False), metavar="RATIO", help="Sets that length.")
@click.option("--energy", type=Number(zero=False), metavar="KEV", help="For --delta-beta.")
@click.option("--distance", type=Number(zero=False), metavar="MM", help="From object to detector.")
@_choice("--dtype", DTYPES, "Of the output.")
@click.option("--window", metavar="LOW:HIGH", help="That whole numbers span. [default: found]")
@_choice("--cone", SWITCH, "Follow rays across slices. If auto, wherever that would show.")
@scan_options
@click.option(
    "--memory",
    type=Number(zero=False),
    metavar="GIB",
    help="The most to use. [default: what is free]",
)
@_choice("--device", DEVICES)
@click.option("--overwrite", is_flag=True, help="Replace earlier output.")
@click.option("--resume", is_flag=True, help="Go on with an unfinished run.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Start a local Dask cluster.")
@click.option("--scheduler", "client", metavar="ADDRESS", help="Use a running Dask cluster.")
def recon(**options: Any) -> None:
    """Reconstruct SCAN, and write a .png preview and a .json report beside the output."""
    # A flag that is typed overrules a recipe, even if its value is the default.
    source = click.get_current_context().get_parameter_source
    typed = {
        name: value for name, value in options.items() if source(name) != ParameterSource.DEFAULT
    }
    with compiling_ahead():
        tomo.reconstruct_volume(progress=say, **typed)


def say(message: str) -> None:
    click.echo(with_flags(message, recon), err=True)
