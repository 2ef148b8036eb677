"""The pictures that go beside a volume."""

from typing import Any

import numpy as np

from sr3gpu import plot
from sr3gpu.tomo.volume.settings import Plan


def preview(image: np.ndarray, title: str, plan: Plan) -> Any:
    weight = "FBP" if plan.lam is None else f"λ = {plan.lam:.3g}"
    return plot.reconstructions(
        {f"{title}: centre {plan.center:.2f}, {weight}".replace("$", r"\$"): image}
    )


def lam_curve(plan: Plan, rule: str) -> Any:
    """The curve that λ was chosen from, with the choice marked."""
    from matplotlib.figure import Figure

    assert plan.lam is not None
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    ax, lams, errors = figure.subplots(), plan.curve["lams"], plan.curve["errors"]
    if rule == "pareto":
        ax.plot(plan.curve["variations"], errors, "o-")
        ax.set(xlabel="total variation", ylabel="relative misfit", title="Pareto curve")
        choice = float(np.interp(plan.lam, lams, plan.curve["variations"]))
    else:
        ax.semilogx(lams, errors, "o-")
        ax.set(xlabel="λ", ylabel="relative error in the held-out views", title="Cross-validation")
        choice = plan.lam
    ax.axvline(choice, color="C3", label=f"λ = {plan.lam:.3g}")
    ax.legend()
    return figure
