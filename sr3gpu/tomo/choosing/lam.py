"""The weight λ, chosen from the data."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from sr3gpu.backends import backend_for
from sr3gpu.pareto import corner_of
from sr3gpu.regularizers import L21
from sr3gpu.solvers.driver import Driver
from sr3gpu.solvers.result import LamCurve as AnyLamCurve
from sr3gpu.solvers.stages import WarmStart
from sr3gpu.tomo.choosing.held_out import HeldOut, Score, Search
from sr3gpu.tomo.priors import TV
from sr3gpu.tomo.projection import ProjectionData, Projector, uniform_bounds
from sr3gpu.tomo.reconstructor import COLD, Reconstructor
from sr3gpu.tomo.statistics import mad_sigma

_RATIO = 2.0  # between one trial λ and the next
_MOST_TRIALS = 14
# λ over what an error adds to a pixel's Aᵀr, as measured on phantoms with a known truth.
_AGAINST_NOISE, _AGAINST_BIAS = 1.1, 0.7
_WEAK = 0.6  # of the λ against noise
_HIDDEN = 1.38  # the power of that increase, since an image hides more bias the more it has fitted
_MOST_BIAS = 0.25  # of an edge's step, that pixels can be blamed for
_AGAINST_FLAWS = 2.5  # the most that λ grows against the rest, such as rings; more would blur
# A cone's curve is so flat that its least value lies at the low end of the λs that are good.
_FOR_A_CONE = 1.4
_TOO_COARSE = 64  # pixels across, where the bias is mostly lost detail that no λ brings back
_LEAST_NOISE = 1e-3  # of the data's size; about the projector's own error
_NOISE_VIEWS = 64  # that are enough to measure it
_PERSUASIVE = 3.7  # held-out views that count for as much as the guess from the noise
_A_TIE, _SHOWS_FRINGES = 0.05, 700  # of two misfits, and the pixels across that then decide
_BRIEFLY = Driver("lam", tol=1e-2, max_iter=32, warns=False)


@dataclass(frozen=True, eq=False)
class LamCurve(AnyLamCurve):
    """The trials behind a choice of λ.

    Attributes:
        errors: The relative misfit at each of `lams`: of the held-out views, ramp-filtered, for the
            rule ``"auto"``, and of all views for ``"pareto"``.
        variations: The total variation at each; on a coarse grid for ``"pareto"``.
    """

    variations: np.ndarray
    increase: float = field(default=1.0, repr=False)  # of `lam` over what held-out views would have
    z_spacing: float | None = field(default=None, repr=False)  # as in the trials' `Prior`


def choose_lam(
    data: ProjectionData, rule: str, bounds: tuple[Any, Any] | None, z_spacing: float | None = None
) -> tuple[LamCurve, WarmStart]:
    """The choice, and what its trials leave for the solve to start from."""
    if len(data.projector.geometry.angles) < 3:
        raise ValueError("lam cannot be chosen from fewer than 3 views: give it")
    if rule == "pareto":
        return _pareto_corner(data, bounds, z_spacing), COLD
    held_out = HeldOut(data, bounds)
    search = Search(held_out, TV(_against_noise(data) or 1.0, z_spacing), _RATIO, COLD, True)
    curve = _cross_validate(search, held_out.count, data.projector)
    return curve, held_out.start_for_all_views(search.start_for(curve.lam))


def nonnegativity_helps(data: ProjectionData, curve: LamCurve) -> bool:
    """Whether x ≥ 0 predicts the held-out views as well. Phase fringes can prevent it."""
    coarse, fine = _coarse(data), data.no_wider_than(_SHOWS_FRINGES)
    for trial in [coarse] + [fine] * (fine.sinogram.shape[-1] > coarse.sinogram.shape[-1]):
        prior = TV(curve.lam, curve.z_spacing)
        free, bounded = (HeldOut(trial, b).trial(prior).score.misfit for b in (None, (0, None)))
        if abs(bounded - free) > _A_TIE * free:
            break
    return bounded <= free


def _cross_validate(search: Search, count: int, A: Projector) -> LamCurve:
    """The λ that best predicts that many held-out views, starting from a guess from the noise.

    The trials are on the full grid, as a coarser one sees less noise.
    """
    farthest = min(count, _MOST_TRIALS)  # a few views may be badly placed
    best, tried = search.descend(range(-farthest, farthest + 1)), sorted(search.scores)
    columns = zip(*(search.scores[index] for index in tried), strict=True)
    at_best = Score(*(float(np.interp(best, tried, column)) for column in columns))
    raised = best + math.log(_increase_against_bias(at_best, search.lam(best), A), _RATIO)
    raised += math.log(_FOR_A_CONE, _RATIO) * A.geometry.crosses_slices
    trust = count**3 / (count**3 + _PERSUASIVE**3)
    best, unraised = trust * min(raised, farthest), trust * best
    if best > tried[-1]:
        search.error(math.ceil(best))  # so that the curve spans the choice
    indices, lams, errors = search.curve()
    variations = np.array([search.scores[index].variation for index in indices])
    rest = _RATIO ** (best - unraised), search.best.prior.z_spacing
    return LamCurve("auto", search.lam(best), lams, errors, variations, *rest)


def _increase_against_bias(score: Score, lam: float, A: Projector) -> float:
    """The factor by which λ must grow to resist an error that neighbouring views share.

    Pixels cannot follow a sharp edge, and err alike in neighbouring views. An image that fits that
    error, by ringing, predicts those views well, so they cannot warn of it.
    """
    views = len(A.geometry.angles)
    # Views share less of that error as they move apart, though it does as much harm.
    apart = math.sqrt(min(max(max(A.in_shape[-2:]) / views, 1), 2))
    needed = _AGAINST_BIAS * _column_norm(A) * views * apart * score.bias / lam
    # λ itself leaves a misfit that views share, which would ask for about as much again.
    resolved = min(max(max(A.in_shape[-2:]) / _TOO_COARSE - 1, 0), 1)
    increase = max(needed**2 - 1, 1) ** (resolved * _HIDDEN / 2)
    by_pixels = _MOST_BIAS * _column_norm(A) ** 2 * views * score.contrast / lam
    return float(min(increase, max(by_pixels, _AGAINST_FLAWS)))


def hides_approximation(data: ProjectionData, lam: float) -> bool:
    """Whether λ is strong enough for the Fourier-slice projector. Its error is a few percent of the
    noise that the image keeps, and moves the minimiser by about 0.5% at the least such λ."""
    has_one = data.projector.geometry.has_fourier_projector and not is_cupy_array(data.sinogram)
    return has_one and lam >= _WEAK * _against_noise(data)


def _against_noise(data: ProjectionData) -> float:
    A = data.projector
    return _AGAINST_NOISE * _column_norm(A) * math.sqrt(len(A.geometry.angles)) * _noise(data)


def _column_norm(A: Projector) -> float:
    """That of a pixel's column of A, within one view."""
    return float(A.pixel_size**1.5 / A.geometry.pitch**0.5)


def _noise(data: ProjectionData) -> float:
    """The spread of the noise times its weight, from third differences along the detector."""
    views = len(data.projector.geometry.angles)
    values, roots = data.views(np.arange(0, views, max(1, views // _NOISE_VIEWS))).on_host()
    differences = np.diff(values, 3) / math.sqrt(1 + 9 + 9 + 1)
    weakest = np.minimum.reduce([roots[..., k : k + differences.shape[-1]] for k in range(4)])
    least = _LEAST_NOISE * math.sqrt(np.mean((roots * values) ** 2))
    sizes = np.abs(weakest * differences)[weakest > 0]
    noise = max(mad_sigma(sizes), least)
    return noise * math.sqrt(np.mean(roots**2))


def _pareto_corner(
    data: ProjectionData, bounds: tuple[Any, Any] | None, z_spacing: float | None
) -> LamCurve:
    data, backend = _coarse(data), backend_for(data.sinogram)
    solver = Reconstructor(data.projector, uniform_bounds(bounds))
    lams, image, points = 4 * solver.strong_lam(data) / 2.0 ** np.arange(_MOST_TRIALS), None, []
    for lam in lams:
        result = solver.solve(data, TV(lam, z_spacing), _BRIEFLY, start=WarmStart(image))
        image = result.x
        misfit = backend.norm(data.weighted(data.projector @ image - data.sinogram))
        points.append((float(L21(1)(result.y)), float(misfit)))
    tau, phi = np.array(points).T
    if not phi.all() or (corner := corner_of(tau, phi, -lams / phi)) is None:
        raise ValueError("the Pareto curve has no corner: give lam, or leave it automatic")
    errors = phi / float(backend.norm(data.weighted(data.sinogram)))
    lam = float(lams[tau == corner][0])
    return LamCurve("pareto", lam, lams[::-1], errors[::-1], tau[::-1], z_spacing=z_spacing)


def _coarse(data: ProjectionData) -> ProjectionData:
    """About 150 pixels across, or for a large image a quarter of its size, up to about 400."""
    return data.no_wider_than(min(max(200, max(data.projector.in_shape[-2:]) / 3), 560))
