"""What draws each picture. Each function is given its path, in a folder that it may litter."""

import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from bench import measured, phantoms
from sr3gpu import tomo

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"


class MissingScanError(Exception):
    """A picture shows a measured scan that is not here."""


def demo(path: Path) -> None:
    _python("-m", "sr3gpu", "demo", folder=path.parent)
    with Image.open(path.with_name("sr3gpu-demo.png")) as picture:
        picture.convert("L").save(path, optimize=True)  # it is grey, and this halves the file


def worked_examples(path: Path) -> None:
    """The page's own code saves all of its pictures, so they cannot differ from what it shows."""
    page = (ROOT / "docs" / "examples.md").read_text("utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    _python("-c", "\n".join(blocks), folder=path.parent)


def paper(path: Path) -> None:
    _python("-m", "bench.paper", "--output", str(path.parent), path.stem, folder=ROOT)


def priors(path: Path) -> None:
    """The middle slice of a rod, above a vertical cut through it."""
    size, rows = 192, 32
    stack, beam, truth = phantoms.balls(size, rows, views=40, noise=0.02)
    volumes = {
        "truth": truth,
        "plain TV": tomo.reconstruct(stack, beam, across_slices="off", edges="plain").x,
        "both priors": tomo.reconstruct(stack, beam, across_slices="on", edges="sharp").x,
    }
    figure = Figure(figsize=(9, 3.85), layout="constrained")
    panels = figure.subplots(2, len(volumes), height_ratios=[size, rows])
    for (title, volume), (top, bottom) in zip(volumes.items(), panels.T, strict=True):
        for ax, image in [(top, volume[rows // 2]), (bottom, volume[:, size // 2])]:
            ax.imshow(image, cmap="gray", vmin=0, vmax=truth.max())
            ax.set_axis_off()
        top.set_title(title)
    figure.savefig(path, dpi=90)


def walnut(path: Path) -> None:
    """Two vertical cuts at right angles, of the volumes whose errors bench/test_cone.py gives."""
    folder = Path(os.environ.get("SR3GPU_SCANS", ""))
    if not (folder / measured.WALNUT).exists():
        raise MissingScanError(f"SR3GPU_SCANS does not name a folder with {measured.WALNUT}")
    seen, shape = measured.walnut(folder).seen, measured.WALNUT_SHAPE
    volumes = {"FDK": tomo.fbp(*seen, shape), "TV": tomo.reconstruct(*seen, shape=shape).x}
    middle = shape[1] // 2
    cuts = {name: volume[:, middle] for name, volume in volumes.items()}
    cuts |= {f"{name}, at right angles": volume[:, :, middle] for name, volume in volumes.items()}
    figure = Figure(figsize=(11, 3.25), layout="constrained")
    for ax, (title, cut) in zip(figure.subplots(1, len(cuts)), cuts.items(), strict=True):
        ax.imshow(cut, cmap="gray", vmin=0, vmax=cuts["TV"].max())
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig(path, dpi=80)


def _python(*arguments: str, folder: Path) -> None:
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True)


PICTURES: dict[str, Callable[[Path], None]] = {
    "demo": demo,
    "priors": priors,
    "walnut": walnut,
    **dict.fromkeys(["mri", "lorenz", "outliers", "denoiser"], worked_examples),
    **dict.fromkeys(["examples", "spectra", "solutions"], paper),
}
