"""The one choice of λ, bounds and prior, for arrays and for files."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sr3gpu import _checks
from sr3gpu.solvers.stages import WarmStart
from sr3gpu.tomo.choosing.held_out import HeldOut, Search, Trial, validation_step_length
from sr3gpu.tomo.choosing.lam import LamCurve, choose_lam, hides_approximation, nonnegativity_helps
from sr3gpu.tomo.choosing.trial_data import TrialData
from sr3gpu.tomo.priors import REFINEMENTS, TV, Prior, options_for
from sr3gpu.tomo.reconstructor import COLD, Reconstructor

RULES, ACROSS_SLICES, EDGES = ("auto", "pareto"), ("auto", "on", "off"), ("auto", "sharp", "plain")
METHODS = ("sr3", "admm", "fbp")
NONNEGATIVE = (0, None)
# Differences across slices add to the variation, so λ falls: by about this much on most objects.
_USUAL_FALL, _LOG_GRID = 1.5, range(-2, 2)
_LEAST_STEP = 0.6  # the `validation_step_length` above which they are used


class Choice(NamedTuple):
    prior: Prior
    bounds: tuple[Any, Any] | None
    curve: LamCurve | None  # behind the λ for one slice by itself
    step_lengths: dict[str, float]  # for each option that held-out views decided
    start: WarmStart  # what the trials leave, if they were all on one slice
    use_fourier_projector: bool  # in a solve that is to end within 1%


def checked_lam(lam: float | str | None) -> float | str:
    if lam is not None and not isinstance(lam, str):
        return _checks.nonnegative(lam, "lam")
    _checks.choice(lam := "auto" if lam is None else lam, "lam", RULES)
    return lam


def check_priors(across_slices: str, edges: str, method: str) -> None:
    _checks.choice(method, "method", METHODS)
    _checks.choice(across_slices, "across_slices", ACROSS_SLICES)
    _checks.choice(edges, "edges", EDGES)
    if method == "fbp" and (across_slices == "on" or edges == "sharp"):
        raise ValueError(
            "`across_slices='on'` and `edges='sharp'` choose a prior, and `method='fbp'` uses "
            "none: drop them, or the method"
        )


def choose(
    data: TrialData,
    rule: float | str,
    options: Mapping[str, Any],
    bounds: tuple[Any, Any] | None,
    may_bound: bool = False,
    say: Callable[[str], None] = lambda message: None,
) -> Choice:
    """First λ for a slice by itself, then x ≥ 0 if it `may_bound`, and then the prior.

    `options` has what the user asks of each of the `options_for` a prior.
    """
    typical, defaults = data.typical[0], options_for(None)
    asked = {name: options.get(name, "auto") for name in defaults}
    z_spacing = None
    if typical.projector.geometry.crosses_slices:  # they are solved together, so λ is chosen in 3-D
        z_spacing = None if asked["across_slices"] == "off" else data.z_spacing
    if z_spacing or data.slices == 1:
        asked["across_slices"] = "off"
    if rule != "auto":  # held-out views decide on a prior only if they choose λ too
        asked |= {name: off for name, off in defaults.items() if asked[name] == "auto"}

    curve, start, step_lengths = None, COLD, dict[str, float]()
    if isinstance(rule, str):
        curve, start = _median_lam(data, rule, bounds, z_spacing)
        if may_bound and nonnegativity_helps(typical, curve):
            bounds = NONNEGATIVE
        how = "cross-validation" if rule == "auto" else "the Pareto corner"
        say(f"λ = {curve.lam:.3g}{', with x ≥ 0' * (bounds is NONNEGATIVE)} (by {how}).")
    lam = curve.lam if curve else float(rule)
    if asked["across_slices"] != "off" and (shortage := _shortage(data, lam)):
        if asked["across_slices"] == "on":
            raise MemoryError(f"{shortage}: use `bin`, or `across_slices='off'`")
        say(f"Slices are solved one by one, as {shortage}.")
        asked["across_slices"] = "off"

    is_joined = asked["across_slices"] != "off"
    if curve and rule == "auto" and (is_joined or "auto" in asked.values()):
        held_out = HeldOut(data.neighbours() if is_joined else typical, bounds)
        first = COLD if is_joined else held_out.start_for_training(start)
        prior, step_lengths = _by_trials(held_out, first, curve, asked, data.z_spacing)
    else:
        fall = _USUAL_FALL if curve else 1  # as a given λ is the weight in the objective
        prior = pilot = TV(lam / fall, data.z_spacing) if is_joined else TV(lam, z_spacing)
        for kind in (kind for kind in REFINEMENTS if asked[kind.option] == kind.on):
            prior = kind.after(pilot) if curve else kind(lam, pilot.z_spacing)
    _announce(prior, step_lengths, say)
    if prior.lam != lam:
        say(f"That makes λ = {prior.lam:.3g}.")
    use_fourier_projector = rule == "auto" or hides_approximation(typical, lam)
    return Choice(prior, bounds, curve, step_lengths, start, use_fourier_projector)


def _median_lam(
    data: TrialData, rule: str, bounds: tuple[Any, Any] | None, z_spacing: float | None
) -> tuple[LamCurve, WarmStart]:
    if len(data.typical) == 1:
        return choose_lam(data.typical[0], rule, bounds, z_spacing)
    curves = [choose_lam(each, rule, bounds)[0] for each in data.typical]
    return sorted(curves, key=lambda curve: curve.lam)[len(curves) // 2], COLD


def _shortage(data: TrialData, lam: float) -> str | None:
    """Of memory, if it keeps slices from being solved together at such a λ."""
    if data.capacity >= data.slices:
        return None
    strength = Reconstructor(data.typical[0].projector).strength(data.typical[0], lam)
    return data.shortage(TV(lam, data.z_spacing).halo(strength))


def _by_trials(
    held_out: HeldOut, start: WarmStart, curve: LamCurve, asked: dict[str, str], z_spacing: float
) -> tuple[Prior, dict[str, float]]:
    """Each candidate is compared with the best so far."""
    slice_lam, step_lengths = curve.lam / curve.increase, {}

    def wins(option: str, old: Trial, new: Trial, least: float) -> bool:
        step_lengths[option] = validation_step_length(old.misfit, new.misfit)
        return step_lengths[option] > least

    def joined(start: WarmStart) -> Trial:
        first = TV(slice_lam / _USUAL_FALL, z_spacing)
        search = Search(held_out, first, _USUAL_FALL, start, is_for_a_slice=False)
        search.error(0)
        lam = search.lam(search.descend(_LOG_GRID))
        return search.best._replace(prior=TV(lam, z_spacing))

    if asked["across_slices"] == "on":
        pilot = joined(start)
    else:
        pilot = held_out.trial(TV(slice_lam, curve.z_spacing), start)
    if asked["across_slices"] == "auto":
        other = joined(pilot.solution)
        pilot = other if wins("across_slices", pilot, other, _LEAST_STEP) else pilot

    plain = TV(min(pilot.prior.lam * curve.increase, curve.lam), pilot.prior.z_spacing)
    best = pilot
    prior: Prior = plain
    for kind in (kind for kind in REFINEMENTS if asked[kind.option] != kind.off):
        if asked[kind.option] == kind.on:
            return kind.after(plain).fixed(lambda: pilot.solution.x), step_lengths
        trial = held_out.trial(kind.after(pilot.prior), pilot.solution)
        if wins(kind.option, best, trial, kind.least_step):
            best, prior = trial, kind.after(plain).fixed(lambda: pilot.solution.x)
    return prior, step_lengths


def _announce(prior: Prior, step_lengths: dict[str, float], say: Callable[[str], None]) -> None:
    labels = {"across_slices": "TV across slices"} | {k.option: k.label for k in REFINEMENTS}
    for option, value in options_for(prior).items():
        is_used = value != options_for(None)[option]
        if option in step_lengths:
            verdict = "on, as it predicts" if is_used else "off, as it does not predict"
            say(f"{labels[option]} is {verdict} held-out views better.")
        elif is_used:
            say(f"{labels[option]} is on.")
