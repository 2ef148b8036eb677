"""`sr3gpu info`."""

import itertools
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

from sr3gpu import tomo
from sr3gpu.cli.options import scan_options
from sr3gpu.cli.recon import recon
from sr3gpu.cli.wording import with_flags
from sr3gpu.tomo.pipeline import survey
from sr3gpu.tomo.pipeline.settings import Settings

_LARGEST_ROW_TO_SURVEY = 10**8  # values


@click.command()
@scan_options
def info(**options: Any) -> None:
    """Show what was found in SCAN, and how it will be read."""
    scan = tomo.load(options.pop("scan"), **options)
    for label, text in itertools.chain(scan.describe(), _inferred(scan)):
        click.echo(with_flags(f"{label:<13}{text}", recon))


def _inferred(scan: tomo.Scan) -> Iterator[tuple[str, str]]:
    if scan.shape[0] * scan.shape[2] > _LARGEST_ROW_TO_SURVEY:
        return
    yield "Values", scan.describe_values()
    if scan.angles is None:
        return
    partition, decisions = survey.examine(*Settings.from_user(scan), {})
    (_, sample), recipe = decisions.look, partition.recipe
    masked = f"{np.count_nonzero(sample.weights == 0)} values in {len(sample.slices)} sampled rows"
    causes = f"{sample.zingers} in zingers and {len(sample.bad_views)} bad frames"
    yield "Masked", f"{masked}, with {causes}"
    yield "Centre", f"{recipe.calibration.center:.2f}, {recipe.calibration.center_source}"
    findings = survey.findings(partition)
    yield from (finding for finding in findings if finding[0] not in ("Values", "Beam", "Centre"))
    yield "Image", f"{recipe.domain.size}², pixel size {recipe.domain.saved.pixel_size:g}"
    yield "Memory", partition.describe_memory()
    survey.warn_of_the_setup(partition)
