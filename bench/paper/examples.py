"""The paper's small examples."""

import math

import numpy as np

import sr3gpu as sg
from bench.paper.study import Study
from sr3gpu import analysis, plot, problems

_GAP = 1e-3  # of the objective
_KAPPA = 1.0


def motivating_examples(study: Study) -> None:
    """Pareto curve, solution and duality gap, for SR3 and FISTA."""
    size, rows = 24 if study.quick else 101, []
    figure, panels = study.panels(3, 3)
    makers = [problems.spiky_deconvolution, problems.compressed_sensing, problems.tv_deconvolution]
    for make, (left, middle, right) in zip(makers, panels, strict=True):
        example, name = make(size, noise=0.01), make.__name__.replace("_", " ")
        A, b, L = example.A, example.b, example.L
        curves = {
            label: sg.pareto_curve(A, b, L, kappa=kappa, max_iter=study.max_iter)
            for label, kappa in [("original", math.inf), ("κ = 1", _KAPPA)]
        }
        plot.pareto(curves, "residual", ax=left)
        left.set_title(name)

        # In standard form FISTA applies and both have a gap. SR3's iterates are unchanged by it.
        form, ball = analysis.standard_form(A, b, L), sg.L1Ball(example.tau)
        options = {"tol": 1e-7, "max_iter": study.max_iter}
        results = {"FISTA": sg.fista(form.A, form.b, ball, **options)}
        for kappa in (_KAPPA, 0.01):
            results[f"SR3, κ = {kappa:g}"] = sg.sr3(
                form.A, form.b, ball, kappa=kappa, method="lsqr", **options
            )
        shown = {"minimum norm": np.linalg.pinv(A, 1e-2) @ b, "truth": example.x_true}
        shown |= {label: form.to_x(results[label].y) for label in list(results)[:2]}
        plot.reconstructions(shown, ax=middle)
        middle.lines[0].set_color("0.8")
        middle.legend(fontsize=7)
        plot.convergence(results, "gap", ax=right)
        right.set_xscale("symlog")
        steps = [_steps_to_gap(result) for result in results.values()]
        rows.append([name, *steps, example.tau, *(curve.corner for curve in curves.values())])
    study.save("examples", figure)
    study.table(
        "examples", ["Example", *results, "True τ", "Original corner", "Relaxed corner"], rows
    )


def _steps_to_gap(result: sg.Result) -> str:
    reached = result.history["iteration"][
        result.history["gap"] <= _GAP * result.history["objective"]
    ]
    return str(reached[0]) if reached.size else f"> {result.iterations}"


def diagonal_curves(study: Study) -> None:
    """The curve with its tangents at both ends, and its relaxations."""
    example, (figure, (left, right)) = problems.diagonal(), study.panels(1, 2)
    taus = np.linspace(0, example.tau, 4 if study.quick else 41)
    kappas = {"original": math.inf} | {f"κ = {kappa:g}": kappa for kappa in (10, 1, 0.1, 0.01)}
    curves = {
        label: sg.pareto_curve(
            example.A, example.b, None, taus, kappa=kappa, max_iter=study.max_iter
        )
        for label, kappa in kappas.items()
    }
    original = curves["original"]
    plot.pareto(original, ax=left)
    for end in (0, -1):
        left.axline((taus[end], original.phi[end]), slope=original.slope[end], color="k", lw=1)
    plot.pareto(curves, ax=right)
    study.save("diagonal", figure)
