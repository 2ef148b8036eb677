"""The survey of a few sinograms that settles a scan's `Recipe`."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends.devices import with_gpu_advice
from sr3gpu.tomo.checking.setup import warn_of_a_side_mount
from sr3gpu.tomo.choosing.chooser import NONNEGATIVE, choose
from sr3gpu.tomo.corrections import Preprocessing
from sr3gpu.tomo.corrections.air import describe_air
from sr3gpu.tomo.geometry import Domain, Grid
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline import resources
from sr3gpu.tomo.pipeline.calibration import Calibration
from sr3gpu.tomo.pipeline.decisions import Decisions
from sr3gpu.tomo.pipeline.partitions import Partition, partition_for
from sr3gpu.tomo.pipeline.recipe import Known, Recipe, Solver, Trials
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.priors import TV
from sr3gpu.tomo.reconstructor import Reconstructor, default_driver


def survey(
    scan: Scan,
    settings: Settings,
    known: Known,
    memory: resources.Memory,
    device: str,
    say: Callable[[str], None],
) -> Recipe:
    """Memory bears only on whether slices can be solved together, and on a cone's trials."""
    as_given(scan, settings, known).schedule(memory, str)  # to refuse before any pixel is read
    with with_gpu_advice(device):
        partition, found = examine(scan, settings, known, device)
        recipe = replace(partition.recipe, solver=Solver(bool(settings.nonnegative)))
        resources.check_memory(scan, settings, recipe.domain.padded_size, device, memory.cap)
        for label, text in findings(partition):
            say(f"{label} {text}.")
        warn_of_the_setup(partition)
        if recipe.is_truncated:
            _checks.warn(
                "the object is wider than the detector, so the image's values are offset by an "
                "unknown amount, most of all near its rim. Differences between nearby values still "
                "hold"
            )
        if settings.method == "fbp":
            return recipe
        if "prior" not in known:
            return _with_prior(partition, found, memory, say)
    solver = Solver(**{name: known[name] for name in vars(recipe.solver)})
    return replace(recipe, prior=known["prior"], solver=solver)


def as_given(scan: Scan, settings: Settings, known: Known) -> Partition:
    """With the header's geometry, and no correction."""
    kind, size = partition_for(scan, settings, known), settings.size
    domain = Domain.around(Grid((scan.slices, size, size), settings.pixel_size))
    recipe = Recipe(kind.kind, Preprocessing(True), Calibration(scan.geometry().center), domain)
    return kind(scan, settings, recipe)


def examine(
    scan: Scan, settings: Settings, known: Known, device: str = "cpu"
) -> tuple[Partition, Decisions]:
    """The survey up to the prior, which is all that data in memory and `info` need."""
    kind = partition_for(scan, settings, known)
    found = kind.decisions(scan, settings, known)
    parts = found.preprocessing, found.calibration, found.domain, found.is_truncated
    return kind(found.scan, settings, Recipe(kind.kind, *parts), device), found


def _with_prior(
    partition: Partition, found: Decisions, memory: resources.Memory, say: Callable[[str], None]
) -> Recipe:
    settings, known, data = partition.settings, found.known, partition.sample(found, memory)
    bounds, may_bound = NONNEGATIVE if settings.nonnegative else None, settings.nonnegative is None
    choice = choose(data, settings.lam, vars(settings), bounds, may_bound, say)
    typical, prior, curve = data.typical[0], choice.prior, choice.curve
    slice_lam, strength = curve.lam if curve else prior.lam, 0.0
    if prior.z_spacing is not None:
        strength = Reconstructor(typical.projector).strength(typical, min(prior.lam, slice_lam))
    quick = typical.with_fourier_projector()
    solver = Reconstructor(quick.projector, choice.bounds)

    def reference() -> Array:
        plain = TV(slice_lam, prior.z_spacing if quick.sinogram.ndim == 3 else None)
        return solver.solve(quick, plain, default_driver("sr3", warns=False)).x

    fixed, kappa = prior.fixed(reference), None
    if settings.method == "sr3":
        kappa = known.get("kappa") or solver.kappa(quick, prior)
    use_fourier = known.get("use_fourier_projector", choice.use_fourier_projector)
    names = ("lams", "errors", "variations") if curve else ()
    columns = {name: tuple(getattr(curve, name).tolist()) for name in names}
    trials = Trials(curve.lam if curve else None, **columns, step_lengths=choice.step_lengths)
    shared = Solver(bool(choice.bounds), kappa, bool(use_fourier), strength)
    return replace(partition.recipe, prior=fixed, solver=shared, trials=trials)


def warn_of_the_setup(partition: Partition) -> None:
    if partition.warning:
        _checks.warn(partition.warning)
    warn_of_a_side_mount(partition.scan)


def findings(partition: Partition) -> Iterator[tuple[str, str]]:
    """What was found and will be done, as labels and the rest of their sentences."""
    scan, settings, recipe = partition.scan, partition.settings, partition.recipe
    axis, steps, domain = recipe.calibration, recipe.preprocessing, recipe.domain
    if scan.values_are_guessed:
        yield "Values", f"look like {scan.describe_values()} (`values` overrules this)"
    for name, count in scan.dropped.items():
        if count:
            yield name.capitalize(), f"include {count} that hold no picture, which are left out"
    if scan.flat_groups > 1:
        yield "Flats", f"drift, so {scan.flat_groups} sets of them are interpolated over time"
    yield from partition.findings.items()
    row = f" in row {settings.unbinned(axis.pivot):g}" * bool(axis.slope)
    yield "Centre", f"{settings.unbinned(axis.center):.2f}{row} ({axis.center_source})"
    if axis.is_reversed:
        yield "Angles", "are reversed, as the scan turns the other way"
    if axis.slope:
        effect = "so the centre moves from row to row"
        effect += ", and slices cross the rows to match" * axis.is_rolled
        yield "Axis", f"is tilted by {axis.tilt:.3g}°, {effect}"
    for shifts, way in [(axis.shifts, "across"), (axis.vertical_shifts, "along")]:
        if shifts:
            most = f"{settings.bin * np.abs(shifts).max():.1f} pixels"
            yield "Views", f"are shifted {way} the axis by up to {most}, which is allowed for"
    if steps.air:
        yield "Air", describe_air(np.array(steps.air[settings.views]))
    if steps.phase:
        length = f"{settings.bin * steps.phase:.3g} pixels long"
        yield "Fringes", f"are removed by Paganin's filter, {length} (`phase` overrules this)"
    yield from filter(None, (each.finding() for each in steps.corrections))
    if domain.size > settings.size:
        reason = "a full turn about this axis takes in that much"
        yield "Field", f"is {domain.size} pixels wide, as {reason}"
    if domain.padded_size > domain.size:
        yield "Object", f"is wider than the image, so {domain.padded_size}² pixels are solved for"
