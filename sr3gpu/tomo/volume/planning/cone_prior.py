"""The part of a plan that says what is assumed of a cone's object, and how it is cut up."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sr3gpu.tomo.alignment.height import occupied_slices, views_to_probe
from sr3gpu.tomo.choosing.chooser import trial_slices
from sr3gpu.tomo.corrections import sampling
from sr3gpu.tomo.corrections.air import without_air
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.sinograms import read_sinograms
from sr3gpu.tomo.projection.fbp import require_fbp
from sr3gpu.tomo.statistics import filled, median_of_five
from sr3gpu.tomo.tv.levels import Level
from sr3gpu.tomo.tv.metal import without_metal
from sr3gpu.tomo.tv.problem import TotalVariation
from sr3gpu.tomo.volume import resources
from sr3gpu.tomo.volume.planning.cone_data import cone_level
from sr3gpu.tomo.volume.planning.cone_layout import ConeLayout
from sr3gpu.tomo.volume.planning.plan import Plan
from sr3gpu.tomo.volume.planning.preparing import Preparer
from sr3gpu.tomo.volume.planning.prior import plan_prior
from sr3gpu.tomo.volume.planning.settings import Settings
from sr3gpu.tomo.volume.planning.slabs import halo_for

# A slab's end slices also take up what the coarse volume misses of the slices beyond them.
LEAST_HALO = 6
_PROBED_COLUMNS = 256  # that are enough to show where the object ends


class ConeSample:
    """The chooser's `Sample` of a cone."""

    crosses_slices = True

    def __init__(self, level: Level, slices: int) -> None:
        self.typical, self.slices = [level], slices

    def neighbours(self) -> Level:
        return self.typical[0]


def check_cone(scan: Scan, settings: Settings, room: dict[str, int]) -> None:
    """Refuse, from the header alone, what cannot be done."""
    plan = Plan(scan.geometry().center, "assumed", settings.size, settings.size, is_cone=True)
    layout, plan.halo = ConeLayout(scan, settings, plan), LEAST_HALO * (settings.method != "fbp")
    if settings.method == "fbp":
        require_fbp(layout.beam)
    layout.fit_into(room, range(scan.slices))


def plan_cone(
    scan: Scan,
    settings: Settings,
    plan: Plan,
    device: str,
    room: dict[str, int],
    say: Callable[[str], None],
) -> None:
    """Fills in `plan`, with that much room on each kind of device."""
    layout, occupied = ConeLayout(scan, settings, plan), range(scan.slices)
    if settings.method != "fbp":
        occupied, plan.halo = _occupied(scan, settings, plan, layout), LEAST_HALO
        layout.fit_into(room, occupied)  # so that a refusal comes before the trials
        sample = _sample(
            scan, layout, Preparer(scan.geometry(), settings, plan, device), room, occupied
        )
        plan_prior(plan, settings, sample, layout.beam.aspect, say)
        level = sample.typical[0]
        strength = TotalVariation(level.projector, None).strength(*level.data, plan.prior.lam)
        plan.halo = max(halo_for(strength, layout.beam.aspect), LEAST_HALO)
    layout.fit_into(room, occupied)
    if extra := len(set(range(*plan.solved)) - set(range(scan.slices))):
        say(f"Object is taller than the view, so {extra} more slices are solved for.")
    say(f"This needs {describe_needs(layout, plan, room)}.")


def describe_needs(layout: ConeLayout, plan: Plan, devices: dict[str, int]) -> str:
    amounts = (resources.describe(layout.peak(device), device) for device in devices)
    how, count = "", len(layout.slabs())
    if plan.slab_height < len(range(*plan.solved)):
        how = f", in {count} slab{'s' * (count > 1)} of {plan.slab_height} slices"
    if plan.coarsening > 1:
        how += f" after a first solve at 1/{plan.coarsening} of the resolution"
    return f"about {' and '.join(amounts)}{how}"


def _sample(
    scan: Scan, layout: ConeLayout, preparer: Preparer, room: dict[str, int], occupied: range
) -> ConeSample:
    settings, beam = preparer.settings, layout.beam
    scores = sampling.structure(scan, beam.rows_for(settings.slices, layout.grid))
    rows, slices = layout.around(trial_slices(beam, layout.grid, scores, settings.slices), occupied)
    geometry = preparer.plan.row_geometry(scan.geometry())
    read = partial(read_sinograms, scan, geometry, views=settings.views)
    factor = layout.factor_for_trials(rows, slices, room)
    level = cone_level(layout, preparer, read, rows, slices, factor)[0]
    return ConeSample(without_metal(level, preparer.plan.metal)[0], scan.slices)


def _occupied(scan: Scan, settings: Settings, plan: Plan, layout: ConeLayout) -> range:
    beam, grid = layout.beam, layout.grid
    seen = beam.slices_for(range(beam.rows), grid)
    everything = range(min(seen.start, 0), max(seen.stop, scan.slices))
    if settings.pad != "auto":
        return everything if settings.pad == "on" else range(scan.slices)
    frames, views = [], views_to_probe(beam)
    for view in views:
        number = int(view) * settings.every
        try:
            values, weights = scan.read(views=slice(number, number + 1))
        except ValueError:  # a damaged row is reported when its turn comes
            return everything
        frame = filled(values[0], weights[0] > 0)
        if plan.air is not None:
            frame = without_air(frame, np.tile(plan.air[view], (len(frame), 1)))
        frames.append(median_of_five(frame)[:, :: -(-beam.detectors // _PROBED_COLUMNS)])
    return occupied_slices(np.array(frames), beam.of_views(views), grid)
