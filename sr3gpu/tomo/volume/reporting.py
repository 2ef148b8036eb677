"""What is said of a finished volume: in its JSON report, and to the user."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import sr3gpu
from sr3gpu import _checks
from sr3gpu.solvers.result import ConvergenceWarning
from sr3gpu.tomo.checking.diagnosis import FitWarning
from sr3gpu.tomo.checking.fit import threshold_ratio
from sr3gpu.tomo.corrections import CountWeights, Hardening, Metal, Rings
from sr3gpu.tomo.pipeline.partitions import Partition
from sr3gpu.tomo.pipeline.revisiting import diagnosis
from sr3gpu.tomo.pipeline.schedule import Schedule
from sr3gpu.tomo.priors import options_for
from sr3gpu.tomo.volume.store import FORMAT_VERSION, Store

_MOST_LISTED = 10


def report(
    partition: Partition, schedule: Schedule, store: Store, failures: dict[int, str]
) -> dict[str, Any]:
    """Rows, columns and shifts are in the scan's own pixels, before any binning."""
    scan, settings, recipe = partition.scan, partition.settings, partition.recipe
    facts, axis, steps = list(store.finished.values()), recipe.calibration, recipe.preprocessing
    rings, hardening, metal = steps.get(Rings), steps.get(Hardening), steps.get(Metal)
    priors, slabs = options_for(recipe.prior), partition.slabs(schedule, settings.slices)
    solved = {index for slab in slabs for index in slab.slices}
    return {
        "format_version": FORMAT_VERSION,
        "sr3gpu": sr3gpu.__version__,
        "complete": not failures,
        "failed_rows": {str(row): reason for row, reason in sorted(failures.items())},
        "converged": not failures and all(fact["converged"] for fact in facts),
        "iterations": max(fact["iterations"] for fact in facts),
        "device": Counter(fact["device"] for fact in facts).most_common(1)[0][0],
        "center": settings.unbinned(axis.center),
        "center_source": axis.center_source,
        "lam": recipe.prior and recipe.prior.lam,
        "kappa": recipe.solver.kappa,
        "nonnegative": recipe.solver.nonnegative,
        "size": recipe.domain.size,
        "grid": recipe.domain.padded_size,
        "tilt": axis.tilt,
        **priors | {"across_slices": priors["across_slices"] == "on"},
        "held_out_support": {
            name: round(step, 2) for name, step in recipe.trials.step_lengths.items()
        },
        "slabs": {"rows": schedule.height, "halo": schedule.halo},
        **partition.entries,
        "solved_slices": len(schedule.solved if schedule.coarsening > 1 else solved),
        "coarsening": schedule.coarsening,
        "reversed": axis.is_reversed,
        "air_corrected": steps.air is not None,
        "flats_interpolated": scan.flat_groups > 1,
        **{f"{name}_dropped": count for name, count in scan.dropped.items()},
        "phase": settings.bin * steps.phase or None,
        "hardening": hardening and list(hardening.coefficients),
        "gains_corrected": bool(rings and rings.gain_errors),
        "metal": metal and metal.threshold,
        "count_weights": bool(steps.get(CountWeights)),
        "cut_off": recipe.is_truncated,
        "masked": sum(fact["masked"] for fact in facts),
        "zingers": sum(fact.get("zingers", 0) for fact in facts),
        "bad_views": sorted({view for fact in facts for view in fact.get("bad_views", [])}),
        "pixel_size": settings.pixel_size,
        "row_pitch": scan.row_pitch,
        "unit": scan.unit,
        "fit": _fit(partition, store),
        **{
            name: (shifts := getattr(axis, name)) and _rounded(settings.bin * np.array(shifts))
            for name in ("shifts", "vertical_shifts")
        },
    }


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _fit(partition: Partition, store: Store) -> dict[str, Any] | None:
    settings, finished = partition.settings, sorted(store.finished.items())
    fits = {settings.slices[index]: facts["fit"] for index, facts in finished if facts.get("fit")}
    if not fits:
        return None
    row, worst = max(fits, key=lambda row: threshold_ratio(fits[row])), store.worst_fit()
    is_given = not isinstance(settings.lam, str) or settings.like is not None
    choices = ["too large a `lam`"] * (is_given and settings.method != "fbp")
    choices += ["`nonnegative=True` on phase fringes"] * bool(settings.nonnegative)
    choices += ["`pad='off'`"] * (settings.pad == "off")
    choices += ["`cone='off'`"] * (settings.cone == "off")
    return {
        "warning": diagnosis(partition, fits, choices),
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
