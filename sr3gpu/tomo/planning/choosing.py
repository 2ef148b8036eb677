"""The part of a plan that says what is assumed of the object: λ, bounds and the prior."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sr3gpu.tomo import priors
from sr3gpu.tomo.coarse import Level
from sr3gpu.tomo.edges import edge_scale
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.lam import LamCurve, choose_lam_for_rows, nonnegativity_helps
from sr3gpu.tomo.planning import slabs
from sr3gpu.tomo.planning.plan import Plan
from sr3gpu.tomo.planning.rows import StoredRow, read_rows
from sr3gpu.tomo.planning.settings import Settings
from sr3gpu.tomo.reconstruction import default_driver
from sr3gpu.tomo.slices import SliceSolver
from sr3gpu.tomo.telling import trial_rows
from sr3gpu.tomo.total_variation import COLD, Prior, Start, TotalVariation


class Chooser:
    """Fills in `plan`."""

    def __init__(
        self, scan: Scan, settings: Settings, plan: Plan, device: str, say: Callable[[str], None]
    ) -> None:
        self._scan, self._settings, self._plan, self._say = scan, settings, plan, say
        self._solver = SliceSolver(scan.geometry(), settings, plan, device)
        self._row_spacing = scan.row_pitch / settings.pixel_size

    def choose(self, rows: list[int], capacity: int) -> None:
        """From those rows, the most typical first, if memory holds a slab of `capacity`."""
        settings, plan, solver = self._settings, self._plan, self._solver
        stored = [read_rows(self._scan, plan, [row], settings.views)[0] for row in rows]
        levels = [solver.level([solver.corrected(s)]) for s in stored if isinstance(s, StoredRow)]
        choice, start = self._choose_lam(levels)
        lam = choice.lam if isinstance(choice, LamCurve) else choice
        typical, problem = levels[0], TotalVariation(levels[0].projector, plan.bounds)

        options = priors.Options(settings.across_slices, settings.edges, self._row_spacing)
        options = options.settled(settings.lam, len(settings.rows))
        strength = partial(problem.strength, *typical.data)
        if options.across_slices != "off" and not self._fit_slabs(strength(lam), capacity):
            options = options._replace(across_slices="off")

        def trial() -> tuple[Level, Start]:
            if options.across_slices == "off":
                return typical, start
            chosen = list(trial_rows(rows[0], settings.rows))
            found = read_rows(self._scan, plan, chosen, settings.views)
            return solver.level([solver.correct(row) for row in found]), COLD

        prior, plan.support = priors.choose_prior(choice, options, plan.bounds, trial)
        if prior.is_sharp and prior.edge is None:
            rough = problem.solve(*typical.data, Prior(lam), default_driver("sr3", warns=False))
            prior = replace(prior, edge=edge_scale(rough.x))
        plan.lam, plan.row_spacing, plan.edge = prior.lam, prior.row_spacing, prior.edge
        if prior.row_spacing is None:
            plan.slab_height, plan.halo = 1, 0
        elif prior.lam < lam:
            self._fit_slabs(strength(prior.lam), capacity)
        if settings.method == "sr3":
            plan.kappa = problem.kappa(*typical.data, prior)
        self._announce(lam)

    def _choose_lam(self, levels: list[Level]) -> tuple[float | LamCurve, Start]:
        """For a slice by itself, and with it the bounds."""
        settings, plan = self._settings, self._plan
        if not isinstance(settings.lam, str):
            return settings.lam, COLD
        curve, start = choose_lam_for_rows(levels, settings.lam, plan.bounds)
        columns = "lams", "errors", "variations"
        plan.curve = {name: getattr(curve, name).tolist() for name in columns}
        plan.slice_lam = curve.lam
        if settings.nonnegative is None:
            plan.nonnegative = nonnegativity_helps(levels[0], curve.lam)
        rule = "cross-validation" if settings.lam == "auto" else "the Pareto corner"
        self._say(f"λ = {curve.lam:.3g}{', with x ≥ 0' * plan.nonnegative} (by {rule}).")
        return curve, start

    def _fit_slabs(self, strength: float, capacity: int) -> bool:
        plan, rows = self._plan, len(self._settings.rows)
        plan.halo = slabs.halo_for(strength, self._row_spacing)
        if height := slabs.height_for(plan.halo, rows, capacity):
            plan.slab_height = height
            return True
        shortage = (
            f"memory holds {capacity} rows of {plan.grid}² pixels, and a slab needs "
            f"{slabs.least_height(plan.halo, rows)}"
        )
        if self._settings.across_slices == "on":
            raise MemoryError(f"{shortage}: use `bin`, or `across_slices='off'`")
        self._say(f"Slices are solved one by one, as {shortage}.")
        return False

    def _announce(self, slice_lam: float) -> None:
        plan = self._plan
        for option, name, is_used in [
            ("across_slices", "TV across slices", plan.row_spacing is not None),
            ("edges", "Sharpening of edges", plan.edge is not None),
        ]:
            if option in plan.support:
                verdict = "on, as it predicts" if is_used else "off, as it does not predict"
                self._say(f"{name} is {verdict} held-out views better.")
            elif is_used:
                self._say(f"{name} is on.")
        if plan.lam != slice_lam:
            self._say(f"That makes λ = {plan.lam:.3g}.")
