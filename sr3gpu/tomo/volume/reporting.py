"""What is said of a finished volume: in its JSON report, and to the user."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sr3gpu
from sr3gpu import _checks
from sr3gpu.solvers.result import ConvergenceWarning
from sr3gpu.tomo.checking.diagnosis import FitWarning, diagnose
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.volume.planning.plan import Plan
from sr3gpu.tomo.volume.planning.revisiting import end_rows, row_again
from sr3gpu.tomo.volume.planning.settings import Settings
from sr3gpu.tomo.volume.store import FORMAT_VERSION, Store

_MOST_LISTED = 10


def report(
    scan: Scan, settings: Settings, plan: Plan, store: Store, failures: dict[int, str]
) -> dict[str, Any]:
    """Rows, columns and shifts are in the scan's own pixels, before any binning."""
    facts, is_circle = list(store.finished.values()), plan.is_cone and not scan.has_vectors
    shifts, vertical = (
        v and _rounded(settings.bin * np.array(v)) for v in (plan.shifts, plan.vertical_shifts)
    )
    return {
        "format_version": FORMAT_VERSION,
        "sr3gpu": sr3gpu.__version__,
        "complete": not failures,
        "failed_rows": {str(row): reason for row, reason in sorted(failures.items())},
        "converged": not failures and all(fact["converged"] for fact in facts),
        "iterations": max(fact["iterations"] for fact in facts),
        "device": Counter(fact["device"] for fact in facts).most_common(1)[0][0],
        "center": settings.in_scan_columns(plan.center_at(float(np.mean(settings.slices)))),
        **{
            name: getattr(plan, name)
            for name in ("center_source", "lam", "kappa", "nonnegative", "size", "grid", "tilt")
        },
        "across_slices": plan.row_spacing is not None,
        "edges": "plain" if plan.edge is None else "sharp",
        "held_out_support": {name: round(value, 2) for name, value in plan.support.items()},
        "slabs": {"rows": plan.slab_height, "halo": plan.halo},
        "cone": plan.is_cone,
        "center_row": settings.in_scan_columns(scan.level_row) if is_circle else None,
        "laminography": scan.laminography * plan.is_cone,
        "solved_slices": len(range(*plan.solved)) or len(settings.slices),
        "coarsening": plan.coarsening,
        "reversed": plan.is_reversed,
        "air_corrected": plan.air is not None,
        "flats_interpolated": scan.flat_groups > 1,
        **{f"{name}_dropped": count for name, count in scan.dropped.items()},
        "phase": settings.bin * plan.phase or None,
        "hardening": plan.hardening or None,
        "gains_corrected": plan.gains,
        "metal": plan.metal,
        "count_weights": bool(settings.count_weights) or plan.starved is not None,
        "cut_off": plan.is_cut_off,
        "masked": sum(fact["masked"] for fact in facts),
        "zingers": sum(fact.get("zingers", 0) for fact in facts),
        "bad_views": sorted({view for fact in facts for view in fact.get("bad_views", [])}),
        "pixel_size": settings.pixel_size,
        "row_pitch": scan.row_pitch,
        "unit": scan.unit,
        "fit": _fit(scan, settings, plan, store),
        "shifts": shifts,
        "vertical_shifts": vertical,
    }


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _fit(scan: Scan, settings: Settings, plan: Plan, store: Store) -> dict[str, Any] | None:
    fits = {
        settings.slices[index]: facts["fit"]
        for index, facts in sorted(store.finished.items())
        if facts.get("fit")
    }
    if not fits:
        return None
    row, worst = max(fits, key=lambda row: fits[row]["badness"]), store.worst_fit()
    choices = ["too large a `lam`"] * (plan.lam == settings.lam and settings.method != "fbp")
    choices += ["`nonnegative=True` on phase fringes"] * bool(settings.nonnegative)
    choices += ["`pad='off'`"] * (settings.pad == "off")
    choices += ["`cone='off'`"] * (settings.cone == "off")
    could_be_turned = scan.shape[1] > scan.shape[2] / 4 and plan.vertical_shifts is None
    row_of = partial(row_again, scan.with_phase(plan.phase), settings, plan)
    return {
        "warning": diagnose(
            fits,
            row_of,
            choices,
            settings.bin,
            ["a wrong `axis`"] * could_be_turned,
            partial(end_rows, scan),
        ),
        "worst_row": settings.bin * row,
        **{name: fits[row][name] for name in ("over_noise", "noise", "patterns")},
        "by_row": {
            str(settings.bin * row): _rounded([fit["over_noise"]])[0] for row, fit in fits.items()
        },
        **{name: _rounded(worst.get(name, [])) for name in ("by_view", "by_column")},
    }


def announce(report: dict[str, Any], say: Callable[[str], None]) -> None:
    if report["masked"]:
        views = report["bad_views"]
        listed = ", ".join(map(str, views[:_MOST_LISTED])) + ", …" * (len(views) > _MOST_LISTED)
        among = [f"{report['zingers']} in zingers"] * bool(report["zingers"])
        among += [f"{len(views)} bad frames ({listed})"] * bool(views)
        details = f", among them {' and '.join(among)}" if among else ""
        say(f"Masked {report['masked']} dead, dark, erratic or NaN values{details}.")
    if report["window"]:
        window = "{:.4g} to {:.4g}".format(*report["window"])
        say(f"The values span {window}, which clips {report['clipped']:.2%} of them.")
    if not report["converged"] and report["complete"]:
        _checks.warn("some slices did not converge: a larger lam helps", ConvergenceWarning)
    if report["fit"] and report["fit"]["warning"]:
        _checks.warn(report["fit"]["warning"], FitWarning)
