"""The survey of a few sinograms that settles a volume's corrections, geometry and prior."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.checking.setup import warn_of_the_setup
from sr3gpu.tomo.corrections import hardening
from sr3gpu.tomo.corrections.air import describe_air
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.volume import resources
from sr3gpu.tomo.volume.planning.cone_prior import plan_cone
from sr3gpu.tomo.volume.planning.locating import Locator
from sr3gpu.tomo.volume.planning.plan import Plan
from sr3gpu.tomo.volume.planning.prior import ScanSample, plan_slabs_and_prior
from sr3gpu.tomo.volume.planning.settings import Settings


def survey(
    scan: Scan,
    settings: Settings,
    shifts: np.ndarray | None,
    device: str,
    say: Callable[[str], None],
    room_for: Callable[[Plan], dict[str, int]],
) -> Plan:
    """`room_for` gives the memory of each kind of device, and raises if not even a slice fits."""
    located = Locator(scan, settings, shifts)
    plan = located.plan
    room, scan = room_for(plan), scan.with_phase(plan.phase)
    for label, text in findings(scan, settings, plan):
        say(f"{label} {text}.")
    warn_of_the_setup(scan, None if plan.is_cone else settings.slices)
    if plan.is_cut_off:
        _checks.warn(
            "the object is wider than the detector, so the image's values are offset by an unknown "
            "amount, most of all near its rim. Differences between nearby values still hold"
        )
    plan.nonnegative = bool(settings.nonnegative)
    if plan.is_cone:
        plan_cone(scan, settings, plan, device, room, say)
    elif settings.method != "fbp":
        row_spacing = scan.row_pitch / settings.pixel_size
        sample = ScanSample(scan, settings, plan, device, located.sample.slices)
        capacity = resources.slab_capacity(scan, settings, plan.grid, room)
        plan_slabs_and_prior(plan, settings, sample, row_spacing, capacity, say)
    return plan


def findings(scan: Scan, settings: Settings, plan: Plan) -> Iterator[tuple[str, str]]:
    """What was found and will be done, as labels and the rest of their sentences."""
    if scan.values_are_guessed:
        yield "Values", f"look like {scan.describe_values()} (`values` overrules this)"
    for name, count in scan.dropped.items():
        if count:
            yield name.capitalize(), f"include {count} that hold no picture, which are left out"
    if scan.flat_groups > 1:
        yield "Flats", f"drift, so {scan.flat_groups} sets of them are interpolated over time"
    if plan.is_cone:
        yield "Beam", f"{_orbit(scan, settings)}, so rays are followed across slices"
    yield "Centre", f"{settings.in_scan_columns(plan.center):.2f} ({plan.center_source})"
    if plan.is_reversed:
        yield "Angles", "are reversed, as the scan turns the other way"
    if plan.slope:
        effect = "so the centre moves from row to row"
        effect += ", and slices cross the rows to match" * plan.is_rolled
        yield "Axis", f"is tilted by {plan.tilt:.3g}°, {effect}"
    for shifts, way in [(plan.shifts, "across"), (plan.vertical_shifts, "along")]:
        if shifts is not None:
            most = f"{settings.bin * np.abs(shifts).max():.1f} pixels"
            yield "Views", f"are shifted {way} the axis by up to {most}, which is allowed for"
    if plan.air is not None:
        yield "Air", describe_air(np.array(plan.air))
    yield from _physics(settings, plan)
    if plan.size > settings.size:
        reason = "a full turn about this axis takes in that much"
        yield "Field", f"is {plan.size} pixels wide, as {reason}"
    if plan.grid > plan.size:
        yield "Object", f"is wider than the image, so {plan.grid}² pixels are solved for"


def _physics(settings: Settings, plan: Plan) -> Iterator[tuple[str, str]]:
    if plan.phase:
        length = f"{settings.bin * plan.phase:.3g} pixels long"
        yield "Fringes", f"are removed by Paganin's filter, {length} (`phase` overrules this)"
    if plan.gains:
        yield "Gains", "scatter from column to column, which is corrected (`rings` overrules this)"
    if plan.metal is not None:
        yield "Metal", "stops some rays, which are left out (`metal='off'` overrules this)"
    if plan.starved is not None:
        yield "Weights", "follow the counts of starved rays (`count_weights=False` overrules this)"
    if plan.hardening:
        polynomial = hardening.describe(plan.hardening)
        yield "Hardening", f"is corrected by {polynomial} (`hardening` overrules this)"


def _orbit(scan: Scan, settings: Settings) -> str:
    if scan.has_vectors:
        return "is a cone that vectors describe"
    if scan.laminography:
        return f"meets an axis that leans by {scan.laminography:g}°"
    return f"is a cone that climbs by up to {math.degrees(scan.cone_angle(settings.slices)):.1f}°"
