"""The paper's gravity and tomography experiments, noise-free and with τ = ‖L x_true‖₁."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import sr3gpu as sg
from bench.paper.study import Study
from bench.workloads import counted
from sr3gpu import analysis, plot, problems


def spectra(study: Study) -> None:
    """The singular values of F_κ and H_κ, for tomography on the paper's coarser grid."""
    figure, panels = study.panels(2, 2)
    kappas, rows = [1e-4, 1e-2, 1.0, 1e2], []
    examples = {"gravity": study.gravity(), "tomography": study.tomography(64)}
    for (name, example), (left, right) in zip(examples.items(), panels, strict=True):
        A, b, L = example.A, example.b, example.L
        A, L = _dense(A), _dense(L)
        # One κ takes minutes, and gives the others: 1/ψ² − 1/κ is the same for all of them.
        psi = analysis.relaxed_singular_values(A, L, top := max(kappas))
        of_F = {f"κ = {k:g}": psi / np.sqrt(1 + psi**2 * (1 / k - 1 / top)) for k in kappas}
        data_term, coupling = A.T @ A, L.T @ L
        of_H = {f"κ = {k:g}": np.linalg.eigvalsh(data_term + k * coupling)[::-1] for k in kappas}
        for kappa, F, H in zip(kappas, of_F.values(), of_H.values(), strict=True):
            rows.append([name, kappa, F[0] / F[F > 0][-1], H[0] / H[-1]])
        standard = np.linalg.svd(analysis.standard_form(A, b, L).A, compute_uv=False)
        plot.spectra(of_F | {"A L_A†": standard[standard > 1e-12 * standard[0]]}, ax=left)
        plot.spectra(of_H, ax=right)
        left.set_title(f"{name}: F_κ")
        right.set_title(f"{name}: H_κ")
    study.save("spectra", figure)
    study.table("spectra", ["Problem", "κ", "cond F_κ", "cond H_κ"], rows)


def _dense(A: Any) -> np.ndarray:
    rows, columns = A.shape
    identity = np.eye(columns).reshape(*getattr(A, "in_shape", [columns]), columns)
    return np.reshape(A @ identity, (rows, columns))


def pareto_curves(study: Study) -> None:
    """With 1% noise. Without it, a corner lies wherever the solver stops."""
    figure, panels = study.panels(1, 2)
    examples, rows = (
        {"gravity": study.gravity(0.01), "tomography": study.tomography(noise=0.01)},
        [],
    )
    shares = (
        [0.5, 1.1] if study.quick else [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.2, 1.5]
    )
    options: dict[str, Any] = {"tol": 3e-2, "max_iter": min(study.max_iter, 600)}
    for (name, example), panel in zip(examples.items(), panels, strict=True):
        taus = example.tau * np.array(shares)
        curves = {
            label: sg.pareto_curve(example.A, example.b, example.L, taus, kappa=kappa, **options)
            for label, kappa in [("original", math.inf), ("κ = 100", 100.0), ("κ = 1", 1.0)]
        }
        plot.pareto(curves, "residual", ax=panel)
        panel.set_title(name)
        rows.append(
            [name, *(curve.corner and curve.corner / example.tau for curve in curves.values())]
        )
    study.save("pareto", figure)
    study.table("pareto", ["Corner / true τ", *curves], rows)


def iterations(study: Study) -> None:
    """Outer, inner and total iterations against κ, until x is close to the truth."""
    figure, panels = study.panels(2, 3)
    plans = [
        ("gravity", study.gravity(), 4e-2, [1e-4, 1e-2, 1.0]),
        ("tomography", study.tomography(), 1e-3, [1.0, 10.0, 100.0, 1000.0]),
    ]
    rows = []
    for (name, example, accuracy, kappas), axes in zip(plans, panels, strict=True):
        kappas, cells = kappas[-2:] if study.quick else kappas, []
        for method in ("lsqr", "inexact-lsqr", "auto"):
            results = [_solve_to(example, accuracy, kappa, method, study) for kappa in kappas]
            outer, total = np.array([(r.iterations, r.inner_iterations) for r, _ in results]).T
            for ax, counts in zip(axes, [outer, total / outer, total], strict=True):
                ax.loglog(kappas, counts, "o-", label=method)
            cells.append([_cell(*run, method) for run in results])
        for ax, label in zip(axes, ["outer", "inner per outer", "total"], strict=True):
            ax.set(xlabel="κ", title=f"{name}: {label}")
        axes[0].legend()
        rows += [[name, kappa, *row] for kappa, *row in zip(kappas, *cells, strict=True)]
    study.save("iterations", figure)
    study.table("iterations", ["Problem", "κ", "`lsqr`", "`inexact-lsqr`", "`auto`"], rows)


def _solve_to(
    example: problems.Example, accuracy: float, kappa: float, method: str, study: Study
) -> tuple[sg.Result, bool]:
    """A run that ends on arrival or on using up its products with A, and whether it arrived."""

    def arrived(x: np.ndarray) -> bool:
        return np.linalg.norm(x - example.x_true) < accuracy * np.linalg.norm(example.x_true)

    result = _solve(example, kappa, method, study, arrived)
    return result, arrived(result.x)


def _solve(
    example: problems.Example,
    kappa: float,
    method: str,
    study: Study,
    arrived: Callable[[np.ndarray], bool] = lambda x: False,
) -> sg.Result:
    A, products = counted(example.A)

    def finished(state: Any) -> bool:
        return arrived(state.x) or products["A"] > study.max_iter

    arguments = A, example.b, sg.L1Ball(example.tau), example.L
    options = {"tol": 0, "max_iter": study.max_iter, "callback": finished}
    return sg.sr3(*arguments, kappa=kappa, method=method, **options)


def _cell(result: sg.Result, arrived: bool, method: str) -> str:
    outer, total = result.iterations, result.inner_iterations
    text = f"{total:,}" if method == "auto" else f"{outer:,} × {total / outer:.0f} = {total:,}"
    return text if arrived else f"over {text}"


def solutions(study: Study) -> None:
    """The true models, and solutions for several κ and with no relaxation."""
    figure, (top, bottom) = study.panels(2, 5)
    gravity, tomography = study.gravity(), study.tomography()
    plans = [(gravity, (1e-6, 1e-2, 1e2), top), (tomography, (1e-8, 1e-2, 1.0), bottom)]
    for example, kappas, axes in plans:
        L = example.L
        results = {f"κ = {k:g}": _solve(example, k, "inexact-lsqr", study) for k in kappas}
        results["no relaxation"] = _solve(example, math.inf, "auto", study)
        for ax, (title, result) in zip(axes, {"truth": None, **results}.items(), strict=True):
            x = example.x_true if result is None else result.x
            if example is tomography:
                ax.imshow(x.reshape(L.in_shape), cmap="gray", vmin=0, vmax=1)
            else:
                sums = {} if result is None else {"y, summed": x[0] + np.r_[0, np.cumsum(result.y)]}
                plot.reconstructions({"x": x} | sums, ax=ax)
            ax.set_title(title)
    study.save("solutions", figure)
