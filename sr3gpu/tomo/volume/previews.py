"""The pictures that go beside a volume."""

import numpy as np
from matplotlib.figure import Figure

from sr3gpu.tomo.pipeline.recipe import Trials

_GREYS = 0.1, 99.9  # the percentiles that are black and white
_MOST_PIXELS = 1024  # on a side of a panel


def preview(
    title: str,
    slices: dict[int, np.ndarray],
    cut: np.ndarray,
    residual: tuple[int, np.ndarray] | None,
) -> Figure:
    """Slices by their rows, a vertical `cut` of the volume, and the residual of one row."""
    step = -(-len(next(iter(slices.values()))) // _MOST_PIXELS)
    images = {f"row {row}": image[::step, ::step] for row, image in slices.items()}
    low, high = np.nanpercentile([*images.values()], _GREYS)
    images |= {"vertical cut": cut} if len(cut) > 1 else {}
    count = len(images) + (residual is not None)
    columns = count if count <= 2 else 2 if count == 4 else 3
    lines = -(-count // columns)
    figure = Figure(figsize=(5.2 * columns + 1, 5.2 * lines + 0.4), layout="constrained")
    figure.suptitle(title.replace("$", r"\$"))
    axes = [figure.add_subplot(lines, columns, place + 1) for place in range(count)]
    for ax, (label, image) in zip(axes, images.items(), strict=False):
        is_thin = 8 * len(image) < image.shape[1]
        shown = ax.imshow(image, "gray", vmin=low, vmax=high, aspect="auto" if is_thin else "equal")
        ax.set(title=label + ", stretched" * is_thin, xticks=[], yticks=[])
    figure.colorbar(shown, ax=axes[len(images) - 1], shrink=0.8)
    if residual is not None:
        (row, values), ax = residual, axes[-1]
        most = np.percentile(np.abs(values), _GREYS[1]) or 1
        shown = ax.imshow(values, "RdBu_r", vmin=-most, vmax=most, aspect="auto")
        ax.set(title=f"residual of row {row}, which fits worst", xticks=[], yticks=[])
        ax.set(xlabel="column", ylabel="view")
        figure.colorbar(shown, ax=ax, shrink=0.8)
    return figure


def lam_curve(trials: Trials, final: float, rule: str) -> Figure:
    """The curve that λ was chosen from, with the choice marked."""
    lam = trials.lam or final
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    ax, lams, errors = figure.subplots(), trials.lams, trials.errors
    if rule == "pareto":
        ax.plot(trials.variations, errors, "o-")
        ax.set(xlabel="total variation", ylabel="relative misfit", title="Pareto curve")
        choice = float(np.interp(lam, lams, trials.variations))
    else:
        ax.semilogx(lams, errors, "o-")
        ax.minorticks_off()
        ax.set_xticks(lams, [f"{tried:.2g}" for tried in lams])
        ax.set(xlabel="λ", ylabel="relative error in the held-out views", title="Cross-validation")
        choice = lam
    ax.axvline(choice, color="C3", label=f"λ = {lam:.3g}" + ", for one slice" * (lam != final))
    ax.legend()
    return figure
