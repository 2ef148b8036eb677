"""`sr3gpu info`."""

import itertools
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

from sr3gpu import tomo
from sr3gpu.cli.options import scan_options, take_scan
from sr3gpu.cli.recon import recon
from sr3gpu.cli.wording import with_flags
from sr3gpu.tomo.volume.planning.settings import Settings, checked_grid

_LARGEST_ROW_TO_SURVEY = 10**8  # values


@click.command()
@scan_options
def info(**options: Any) -> None:
    """Show what was found in SCAN, and how it will be read."""
    scan = take_scan(options)
    for label, text in itertools.chain(scan.describe(), _inferred(scan)):
        click.echo(with_flags(f"{label:<13}{text}", recon))


def _inferred(scan: tomo.Scan) -> Iterator[tuple[str, str]]:
    from sr3gpu.tomo.checking.setup import warn_of_the_setup
    from sr3gpu.tomo.volume import resources
    from sr3gpu.tomo.volume.planning import survey
    from sr3gpu.tomo.volume.planning.cone_layout import ConeLayout
    from sr3gpu.tomo.volume.planning.locating import Locator

    if scan.shape[0] * scan.shape[2] > _LARGEST_ROW_TO_SURVEY:
        return
    yield "Values", scan.describe_values()
    if scan.angles is None:
        return
    settings = Settings(0, scan.slices, *checked_grid(scan.geometry(), None, None))
    located = Locator(scan, settings, None)
    plan, sample = located.plan, located.sample
    masked = f"{np.count_nonzero(sample.weights == 0)} values in {len(sample.slices)} sampled rows"
    causes = f"{sample.zingers} in zingers and {len(sample.bad_views)} bad frames"
    yield "Masked", f"{masked}, with {causes}"
    yield "Centre", f"{plan.center:.2f}, {plan.center_source}"
    findings = survey.findings(scan, settings, plan)
    yield from (finding for finding in findings if finding[0] not in ("Values", "Beam", "Centre"))
    yield "Image", f"{plan.size}², pixel size {settings.pixel_size:g}"
    if plan.is_cone:
        whole = ConeLayout(scan, settings, plan).bytes_for(
            range(scan.shape[1]), settings.slices, "cpu"
        )
        yield "Memory", f"about {resources.describe(whole, 'cpu')} as one cone, and less in slabs"
    else:
        gibibytes = resources.slice_bytes(scan, settings, plan.grid, "cpu") / 2**30
        yield "Memory", f"up to {gibibytes:.2f} GiB for each slice in progress"
    warn_of_the_setup(scan, None if plan.is_cone else settings.slices)
