"""The primal step of `chambolle_pock`, by a few warm-started steps of ADMM towards

    argmin (c/2)‖x − anchor‖² − ⟨Aᵀp, x⟩ + R(Lx)        within any bounds.

No step needs A, and each needs one cosine filter, so L must have a symbol. A finite κ relaxes R.
"""

import math
from functools import partial

from sr3gpu._types import Array
from sr3gpu.backends.records import Denoising
from sr3gpu.regularizers.combining import relaxed
from sr3gpu.solvers.algorithms.admm import OVER_RELAXATION, admm_step
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.terms import Term, terms_of
from sr3gpu.solvers.steps.closed_form import FilterStep
from sr3gpu.solvers.steps.splittings import Splitting


def denoiser(
    problem: Problem, c: float, rho: float, kappa: float, x: Array
) -> "Denoiser | FusedDenoiser":
    """One that starts from x, which it overwrites."""
    terms = terms_of(problem, rho, problem.L_spectrum.typical * math.sqrt(c * rho) / 2)
    assert problem.L.symbol is not None
    gains = 1 / (c + sum(t.weight for t in terms[1:]) + rho * problem.L.symbol(problem.fast_grid))
    kind = FusedDenoiser if problem.L.differences and problem.reg.clamp else Denoiser
    return kind(problem, terms, gains, c, kappa, x)


class Denoiser:
    """For any R and L."""

    def __init__(
        self, problem: Problem, terms: list[Term], gains: Array, c: float, kappa: float, x: Array
    ) -> None:
        backend, (prior, *bounds) = problem.backend, terms
        self.terms, self._backend, self._x_step = terms, backend, FilterStep(backend, x, c)
        if kappa < math.inf:
            prior = prior._replace(reg=relaxed(prior.reg, backend, prior.L.out_shape, kappa))
        self._splittings = [Splitting(term, x) for term in (prior, *bounds)]
        self._inverse = (
            backend.cosine_filter(gains, x.shape) if gains.ndim else partial(backend.scale, gains)
        )

    def run(self, At_p: Array, anchor: Array, steps: int) -> Array:
        """An approximation that is exactly within the bounds, and valid until the next call.
        `At_p` may be overwritten, or hold the result."""
        x_step, bounds = self._x_step, self._splittings[1:]
        x_step.target = self._backend.axpby(1, At_p, x_step.curvature, anchor, x_step.target)
        for _ in range(steps):
            admm_step(x_step, self._splittings, self._inverse)
        return bounds[0].y if bounds else x_step.x

    def y_and_z(self, term: int) -> tuple[Array, Array]:
        """That term's y and subgradient, in new arrays."""
        y, z = self._splittings[term].y_and_z()
        return 1 * y, z


class FusedDenoiser:
    """The same for total variation, by the back end's `denoising_steps`.

    Those steps are passes over memory, so a term's y and u are kept as the one array u + (1 − α)y,
    which is all that the next step needs.
    """

    def __init__(
        self, problem: Problem, terms: list[Term], gains: Array, c: float, kappa: float, x: Array
    ) -> None:
        backend, box, (prior, *bounds) = problem.backend, problem.box, terms
        self.terms, self._backend, self._x = terms, backend, x
        images = (term.L.forward(x, backend.empty(term.L.out_shape)) for term in terms)
        self._states = [backend.scale(1 - OVER_RELAXATION, Lx, Lx) for Lx in images]
        self._shares = 1 / (1 + prior.weight / kappa), 1  # of the way that a relaxed prox goes
        assert prior.L.differences
        assert prior.reg.clamp
        constants = Denoising(
            along=prior.L.differences,
            c=c,
            rho=prior.weight,
            mu=bounds[0].weight if bounds else 0.0,
            alpha=OVER_RELAXATION,
            clamp=prior.reg.clamp(1 / prior.weight),
            share=self._shares[0],
            bounds=(box.low, box.high) if box else None,
        )
        self._steps = backend.denoising_steps(gains, x.shape, constants)

    def run(self, At_p: Array, anchor: Array, steps: int) -> Array:
        self._x, self._states = self._steps(At_p, anchor, self._x, self._states, steps)
        if len(self.terms) == 1:
            return self._x
        target = self._backend.axpby(1, self._states[1], OVER_RELAXATION, self._x, At_p)
        return self.terms[1].reg.prox(target, 1, target)

    def y_and_z(self, term: int) -> tuple[Array, Array]:
        backend, (L, reg, weight, _), share = self._backend, self.terms[term], self._shares[term]
        Lx = L.forward(self._x, backend.empty(L.out_shape))
        target = backend.axpby(1, self._states[term], OVER_RELAXATION, Lx, Lx)
        y = reg.prox(target, 1 / (share * weight), backend.empty(L.out_shape))
        y = y if share == 1 else backend.axpby(share, y, 1 - share, target, y)
        return y, backend.axpby(weight, target, -weight, y, target)
