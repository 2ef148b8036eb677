"""`sr3gpu recon`."""

import time
from pathlib import Path

import click
import numpy as np

import sr3gpu
from sr3gpu import tomo
from sr3gpu.backends import to_host
from sr3gpu.backends.devices import to_device
from sr3gpu.cli.options import Number, chosen_device, row_range
from sr3gpu.cli.outputs import Outputs
from sr3gpu.tomo.reconstruction import METHODS


@click.command()
@click.argument("path", metavar="SCAN", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="A .tif, .h5 or .npy file.",
)
@click.option("--rows", metavar="A:B", help="Detector rows A to B − 1. [default: all]")
@click.option(
    "--every", type=click.IntRange(1), default=1, metavar="K", help="Keep views 0, K, 2K, …"
)
@click.option("--center", type=Number(0), help="The axis's 0-based column. [default: the middle]")
@click.option("--lam", type=Number(0), help="The weight λ of the total variation.")
@click.option("--method", type=click.Choice(METHODS), default="sr3", show_default=True)
@click.option("--size", type=click.IntRange(1), help="Pixels on a side. [default: detectors]")
@click.option("--pixel-size", type=Number(0, min_open=True), help="[default: the detector's pitch]")
@click.option(
    "--device", type=click.Choice(["auto", "cpu", "cuda"]), default="auto", show_default=True
)
@click.option("--overwrite", is_flag=True, help="Replace earlier output.")
def recon(
    path: Path,
    output: Path,
    rows: str | None,
    every: int,
    center: float | None,
    lam: float | None,
    method: str,
    size: int | None,
    pixel_size: float | None,
    device: str,
    overwrite: bool,
) -> None:
    """Reconstruct SCAN, and write a .png preview and a .json report beside the output."""
    started, scan, outputs = time.perf_counter(), tomo.load(path), Outputs(output)
    outputs.check(scan.path, overwrite)
    chosen, views = row_range(rows, scan.shape[1]), slice(None, None, every)
    if lam is None and method != "fbp":
        raise ValueError("--lam is needed: the weight of the total variation, such as 0.1")
    if center is not None and center > scan.shape[2] - 1:
        raise ValueError(
            f"--center {center:g} is off the detector: choose 0 to {scan.shape[2] - 1}"
        )
    geometry = tomo.ParallelBeam(scan.angles[views], scan.shape[2], center)

    device = chosen_device(device)
    sinograms, weights = scan.read(slice(chosen.start, chosen.stop), views)
    if masked := int(np.count_nonzero(weights == 0)):
        click.echo(f"Masked {masked} dead, dark or NaN values of {weights.size}.", err=True)
    results = [
        tomo.reconstruct(
            to_device(sinograms[:, i], device),
            geometry,
            lam,
            size,
            pixel_size,
            method,
            weights=to_device(weights[:, i], device),
            progress=True,
        )
        for i in range(len(chosen))
    ]
    report = {
        "version": sr3gpu.__version__,
        "method": method,
        "center": geometry.center,
        "lam": results[0].lam,
        "kappa": results[0].kappa,
        "device": device,
        "iterations": max(result.iterations for result in results),
        "converged": all(result.converged for result in results),
        "masked": masked,
        "seconds": round(time.perf_counter() - started, 3),
    }
    title = f"{scan.path.name}, row {chosen[len(chosen) // 2]}, {len(geometry.angles)} views"
    outputs.write(np.stack([to_host(result.x) for result in results]), title, report)
    click.echo(f"Wrote {', '.join(map(str, outputs.paths))}")
