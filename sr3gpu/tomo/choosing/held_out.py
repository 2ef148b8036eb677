"""How well an image made from most of the views predicts the others."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sr3gpu._types import Array, Scalar
from sr3gpu.backends import backend_for
from sr3gpu.operators.linear import Reused
from sr3gpu.regularizers import L2, L21
from sr3gpu.solvers.driver import Driver
from sr3gpu.solvers.log_grid import LogGrid
from sr3gpu.solvers.result import Solution
from sr3gpu.solvers.stages import WarmStart
from sr3gpu.tomo.priors import Prior, Refinement
from sr3gpu.tomo.projection import ProjectionData
from sr3gpu.tomo.reconstructor import COLD, Reconstructor, start_at

_EVERY = 5  # one view in this many is held out
_GROWTH = 0.75  # λ grows as the root of the views against noise, and in proportion against bias
# By the projection-slice theorem, a misfit weighted by the frequency samples the image's error. But
# fine noise lies mostly along the views that were fitted, so the others must weigh it more.
_RAMP_POWER = 1.5
_BLUR_POWER = 4  # along the axis: twice that of two boxes, for the same reason
# A trial must settle well within the image's own error, which grows as the views get sparser.
_SETTLED, _ROUGHEST = 4e-3, 2e-2
_FIRST_STEPS, _LATER_STEPS = 30, 5  # at most; a warm start has little way to go
_STEPS_FOR_A_PRIOR = 10  # at most, from the solution for another


class Score(NamedTuple):
    """What the held-out views say of one λ.

    Attributes:
        error: Their ramp-filtered misfit, relative to their size.
        misfit: The norm of their weighted misfit, unfiltered.
        bias: The weighted error that they share with their neighbours, for edges of the image's
            contrast. Noise is not shared, so this is the projector's.
        contrast: The step across a typical edge, times the mean weight.
        variation: The image's total variation.
    """

    error: float
    misfit: float
    bias: float
    contrast: float
    variation: float


class Trial(NamedTuple):
    prior: Prior
    solution: WarmStart
    score: Score
    misfit: Array  # of the held-out views, weighted and ramp-filtered, over their size


class HeldOut:
    """Solves on the training views, and scores the image on the validation views, of which there
    are `count`."""

    def __init__(self, data: ProjectionData, bounds: tuple[Any, Any] | None) -> None:
        A = (data := data.with_fourier_projector()).projector
        ranks = np.argsort(np.argsort(A.geometry.angles, kind="stable"))
        self._is_training = is_training = ranks % _EVERY != _EVERY // 2
        validation = ranks[~is_training]
        self.count, self._lam_ratio = len(validation), float(np.mean(is_training)) ** _GROWTH
        self._train = data.views(np.flatnonzero(is_training))
        self._validate = _Scorer(data.views(np.argsort(ranks)[np.r_[validation, validation - 1]]))
        self._solver = Reconstructor(self._train.projector, bounds)
        self._tol = min(_SETTLED * math.sqrt(max(max(A.in_shape[-2:]) / len(ranks), 1)), _ROUGHEST)

    def trial(self, prior: Prior, start: WarmStart = COLD, steps: int | None = None) -> Trial:
        """The prior's λ is for all the views. A `Refinement` starts from its pilot's solution."""
        steps = _FIRST_STEPS if start.x is None else steps or _STEPS_FOR_A_PRIOR
        driver = Driver("lam", self._tol, steps, warns=False, by_distance=True)
        if isinstance(scaled := prior.scaled(self._lam_ratio), Refinement):
            result = self._solver.refine(self._train, scaled, driver, start)
        else:
            result = self._solver.solve(self._train, scaled, driver, start=start)
        return Trial(prior, start_at(result), *self._validate(result))

    def start_for_all_views(self, start: WarmStart) -> WarmStart:
        """The held-out views have no dual variable yet."""
        if start.p is None:
            return start
        backend, nearest = backend_for(start.p), np.maximum(np.cumsum(self._is_training) - 1, 0)
        p = backend.xp.take(start.p, backend.indices(nearest), axis=0)
        mask = backend.from_host(self._is_training.reshape(-1, *[1] * (p.ndim - 1)))
        return WarmStart(start.x, p=p * mask)

    def start_for_training(self, start: WarmStart) -> WarmStart:
        if start.p is None:
            return start
        backend, views = backend_for(start.p), np.flatnonzero(self._is_training)
        return WarmStart(start.x, p=backend.xp.take(start.p, backend.indices(views), axis=0))


class Search(LogGrid):
    """Trials of a prior at one λ after another, each from the `best` so far.

    The search for a slice's λ takes long strides. Its dual variable follows λ, though only in part,
    as much of it is noise that no λ would fit.
    """

    best: Trial

    def __init__(
        self, held_out: HeldOut, first: Prior, ratio: float, start: WarmStart, is_for_a_slice: bool
    ) -> None:
        super().__init__(first.lam, ratio)
        self._prior = first
        self._held_out, self._start, self._is_for_a_slice = held_out, start, is_for_a_slice
        self.scores: dict[int, Score] = {}

    def start_for(self, lam: float) -> WarmStart:
        start = self.best.solution if self.errors else self._start
        if start.p is None or not self._is_for_a_slice:
            return start
        return WarmStart(start.x, p=math.sqrt(lam / self.best.prior.lam) * start.p)

    def trial(self, index: int) -> float:
        lam, steps = self.lam(index), _LATER_STEPS if self._is_for_a_slice else None
        trial = self._held_out.trial(replace(self._prior, lam=lam), self.start_for(lam), steps)
        self.scores[index], error = trial.score, trial.score.error
        if not self._is_for_a_slice:
            error = float(backend_for(trial.misfit).norm(trial.misfit)) ** 2
        if error < min(self.errors.values(), default=math.inf) or not self.errors:
            self.best = trial
        return error


def validation_step_length(old: Array, new: Array) -> float:
    """How far to go from one image towards another for the least misfit, less a standard error.

    ½ is a tie. Unlike the fall in the misfit, this does not depend on how much of that is noise.
    """
    backend, change = backend_for(old), new - old
    sums = backend.dot(old, change), backend.norm(new * change), backend.dot(change, change)
    against, doubt, length = backend.read(*sums)
    return (-against - doubt) / (length or 1)


class _Scorer:
    """Compares an image with the held-out views, which are followed by a neighbour of each."""

    def __init__(self, views: ProjectionData) -> None:
        self._views, self._backend, A = views, backend_for(views.sinogram), views.projector
        self._A, self._half, backend = Reused(A), A.out_shape[0] // 2, self._backend
        detectors, weights = A.geometry.detectors, views.weights
        waves = np.arange(1, detectors + 1) / detectors * A.pixel_size / A.geometry.pitch
        ramp = (waves <= max(1.001, waves[0])) * waves**_RAMP_POWER  # the image holds none shorter
        self._gains = backend.from_host(np.sqrt(ramp / ramp.mean()))
        self._weight = 1.0 if weights is None else float(backend.xp.mean(weights))
        seen = self._filtered(views.weighted(views.sinogram))[0]
        self._size = math.sqrt(float(self._error_of(seen))) or 1

    def _error_of(self, misfit: Array) -> Scalar:
        """A sum of squares. Rows that straddle slices show little of fine noise along the axis."""
        xp = self._backend.xp
        if self._views.projector.geometry.crosses_slices:
            blur = np.sinc(np.arange(rows := misfit.shape[1]) / rows / 2) ** _BLUR_POWER
            misfit = self._cosines(xp.moveaxis(misfit, 1, -1)) / self._backend.from_host(blur)
        return xp.sum(misfit * misfit)

    def __call__(self, result: Solution) -> tuple[Score, Array]:
        xp = self._backend.xp
        misfits = self._views.weighted(self._A @ result.x - self._views.sinogram)
        misfit, beside = self._filtered(misfits)
        # Uneven weights inflate one or the other, by a few bright rays or by λ's own misfit.
        products = [self._weight * xp.sum(misfit * beside)]
        if self._views.weights is not None:
            products.append(xp.sum(xp.multiply(*self._filtered(self._views.weighted(misfits)))))
        sums = self._error_of(misfit), xp.sum(misfits[: self._half, ...] ** 2)
        sizes = L21(1)(result.y), L2(1)(result.y)
        error, plain, variation, energy, *products = self._backend.read(*sums, *sizes, *products)
        # More edges make more of that error, but no more of it on each.
        shared = max(min(products) / self._half, 0)
        totals = math.sqrt(shared * energy), self._weight * energy
        bias, contrast = np.divide(totals, variation or 1)
        score = Score(math.sqrt(error) / self._size, math.sqrt(plain), bias, contrast, variation)
        return score, misfit / self._size

    def _filtered(self, views: Array) -> tuple[Array, Array]:
        found = self._gains * self._cosines(views)
        return found[: self._half, ...], found[self._half :, ...]

    def _cosines(self, x: Array) -> Array:
        """The orthonormal DCT-II along the last axis, from the FFT of the mirrored extension."""
        xp, k = self._backend.xp, np.arange(n := x.shape[-1])
        spectrum = xp.fft.rfft(xp.concat([x, xp.flip(x, axis=-1)], axis=-1))[..., :n]
        turns = np.exp(0.5j * np.pi * k / n) / np.sqrt(2 * n * (1 + (k == 0)))
        cos, sin = map(self._backend.from_host, (turns.real, turns.imag))
        return xp.real(spectrum) * cos + xp.imag(spectrum) * sin
