"""Jobs and reports of formats 1 to 5, as the present format has them.

Version 1 knew nothing of outliers, alignment or binning, version 2 of any prior but plain total
variation, version 3 of cone beams or a scanner's physics, and version 4 of any projector but
Joseph's. Each stored one flat `plan`, which held the recipe and the schedule.
"""

import math
from dataclasses import MISSING, fields
from typing import Any

from sr3gpu._records import from_json
from sr3gpu.tomo.corrections import CountWeights, Hardening, Metal, Preprocessing, Rings
from sr3gpu.tomo.geometry import Domain, Grid
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline.calibration import Calibration
from sr3gpu.tomo.pipeline.recipe import Known, Recipe, Solver, Trials
from sr3gpu.tomo.pipeline.schedule import Schedule
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.priors import TV, Reweighted

_NEW_IN_4 = "cone", "hardening", "phase", "metal"
_DEFAULTS = {f.name: f.default for f in fields(Settings) if f.default is not MISSING}


def changed_settings(earlier: dict[str, Any], now: Settings) -> list[str]:
    """A setting that did not exist then counts as changed only if it has been set."""
    stored = _DEFAULTS | {name: "off" for name in _NEW_IN_4 if getattr(now, name) == "off"}
    stored |= {"size_may_grow": now.size_may_grow} | earlier["settings"]
    if "hardening" not in earlier["settings"]:  # then these two were the defaults
        for name, old, new in [("rings", "strong", "auto"), ("count_weights", False, None)]:
            if stored[name] in (old, new) and getattr(now, name) in (old, new):
                stored[name] = getattr(now, name)
    changed = [name for name, value in now.stored().items() if stored.get(name) != value]
    return list(dict.fromkeys(name.replace("size_may_grow", "size") for name in changed))


def recipe_and_schedule(job: dict[str, Any], scan: Scan) -> tuple[Recipe, Schedule]:
    """Those of an unfinished run of any format. What its version lacked stays off."""
    if "plan" not in job:
        return from_json(Recipe, job["recipe"], "recipe"), from_json(
            Schedule, job["schedule"], "schedule"
        )
    plan, settings = job["plan"], Settings(**job["settings"])
    slices, get = settings.slices, plan.get
    solved, rows = (range(*plan[k]) if get("is_cone") else slices for k in ("solved", "rows"))
    schedule = Schedule(solved, rows, get("slab_height", 1), get("halo", 0), get("coarsening", 1))

    pivot, slope = (slices[0] + slices[-1]) / 2, get("slope", 0.0)
    calibration = Calibration(
        plan["center"] + slope * (pivot - get("pivot", 0)),
        plan["center_source"],
        pivot,
        shifts=get("shifts") and tuple(plan["shifts"]),
        vertical_shifts=get("rises") and tuple(plan["rises"]),
        is_reversed=get("is_reversed", False),
        slope=slope,
        is_rolled=get("follows_tilt", False),
    )
    prior, strength = None, 0.0
    if plan["lam"] is not None:
        z_spacing, edge = get("row_spacing"), get("edge")
        prior = Reweighted(plan["lam"], z_spacing, edge) if edge else TV(plan["lam"], z_spacing)
        strength = (schedule.halo / prior.halo(1)) ** 2 if z_spacing else 0.0
    solver = Solver(plan["nonnegative"], plan["kappa"], get("is_approximate", False), strength)
    curve = {name: tuple(values) for name, values in plan["curve"].items()}
    trials = Trials(get("slice_lam") or plan["lam"], **curve, step_lengths=get("support", {}))
    size = get("size", settings.size)
    saved = Grid((scan.slices, size, size), settings.pixel_size)
    occupied = range(min(solved.start, 0), max(solved.stop, scan.slices))
    parts = (
        _preprocessing(plan, settings),
        calibration,
        Domain.around(saved, (plan["grid"] - size) // 2, occupied),
    )
    kind = "cone" if get("is_cone") else "rows"
    return Recipe(kind, *parts, get("is_cut_off", False), prior, solver, trials), schedule


def _preprocessing(plan: dict[str, Any], settings: Settings) -> Preprocessing:
    get, every, rings = plan.get, settings.every, settings.rings
    has_rings = rings == "all" or (rings != "off" and plan["turns_enough"])
    corrections: tuple[Any, ...] = (
        has_rings and Rings(rings == "all", get("specks", False), get("gains", False)),
        get("metal") and Metal(plan["metal"]),
        CountWeights()
        if settings.count_weights
        else get("starved") and CountWeights(plan["starved"]),
        get("hardening") and Hardening(tuple(plan["hardening"])),
    )
    bad_views = get("bad_views")  # these and the air's levels were for the views in use
    return Preprocessing(
        get("outliers", False),
        plan["air"] and tuple(tuple(ends) for ends in plan["air"] for _ in range(every)),
        tuple(filter(None, corrections)),
        get("phase", 0.0),
        tuple(get("blank_views", ())),
        None if bad_views is None else tuple(every * view for view in bad_views),
        get("turns_repeat", True),
        get("data_size", 0.0),
    )


def decisions_in(report: dict[str, Any], settings: Settings) -> Known:
    """All those of a report with a recipe, and of an earlier one what it holds."""
    if "recipe" in report:
        return from_json(Recipe, report["recipe"], "recipe").decisions()
    get, factor = report.get, settings.bin
    calibration = {
        "center": (report["center"] + 0.5) / factor - 0.5,
        "pivot": (settings.slices[0] + settings.slices[-1]) / 2,
        "is_reversed": get("reversed", False),
        "slope": math.tan(math.radians(get("tilt", 0))),
    }
    for name in ("shifts", "vertical_shifts"):
        calibration[name] = get(name) and [shift / factor for shift in report[name]]
    known = vars(from_json(Calibration, calibration, "the report"))
    known = known | {
        "partition": "cone" if get("cone") else "rows",
        "padded_size": int(report["grid"]),
    }
    if known["slope"]:
        del known["is_rolled"]
    known["size"] = int(get("size", settings.size))
    known |= {} if report["air_corrected"] else {"air": None}
    if "hardening" in report:
        known["phase"] = (report["phase"] or 0.0) / factor
        known["metal"] = report["metal"] and Metal(float(report["metal"]))
        known["hardening"] = report["hardening"] and Hardening(tuple(report["hardening"]))
        known |= {} if report["count_weights"] else {"count_weights": None}
    if get("gains_corrected"):
        known["rings"] = Rings(settings.rings == "all", wide_stripes=True, gain_errors=True)
    if report["format_version"] < 5 or settings.lam == "auto":
        known["use_fourier_projector"] = report["format_version"] == 5
    return known | {"kappa": from_json(float | None, report["kappa"], "kappa")}
