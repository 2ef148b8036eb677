"""Chambolle and Pock's primal–dual iteration (2011), with A's `RampPreconditioner`:

    x̂ ← argmin (c/2)‖x̂ − x‖² − ⟨Aᵀp, x̂⟩ + R(Lx̂)        within any bounds
    p̂ ← p + Σ(W + Σ)⁻¹(W(b − A(2x̂ − x)) − p)
    (x, p) ← (x, p) + α(x̂ − x, p̂ − p)

W holds the data's weights, and Σ is the filter for which AᵀΣA ≈ cI, as A itself says. In
tomography that is the ramp, and a few steps then suffice, each with one pair of products.

The first line only denoises, so all the slow work on R needs no A. R may be relaxed. At a fixed
point p = W(b − Ax) and x is the true minimiser, however poor the filter is.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.algorithms.denoiser import denoiser
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.scales import balanced_weight
from sr3gpu.solvers.stages import Record, State, States, WarmStart
from sr3gpu.solvers.steps.best_iterate import BestIterate
from sr3gpu.solvers.steps.dual_update import DualUpdate
from sr3gpu.solvers.steps.splittings import Splitting
from sr3gpu.solvers.stopping.distance import FEWEST_STEPS, steps_to_go
from sr3gpu.solvers.stopping.optimality import as_record
from sr3gpu.solvers.stopping.relaxed import RelaxedCriterion
from sr3gpu.solvers.stopping.unrelaxed import UnrelaxedCriterion

# These change the speed alone. Each is in the middle of a flat optimum over phantoms and measured
# scans of 20 to 900 views.
_PROXIMAL_WEIGHT = 2.4  # c, over the geometric mean of the data's curvature and R's
_RHO = 11.0  # the denoiser's ρ, over R's curvature
_IN_GAPS = 1.2, 30.0  # those two where R alone must move long waves, as in a cone
_DENOISING_STEPS = 5
_ALPHA = 1.6
_FADES_FROM = 30  # steps. With inexact denoising, an α that stayed above 1 could end in a cycle
_SHARP = 100  # a κ below this many times R's curvature sets that of the relaxed R
_SETTLED = 5e-3  # the distance from which the next stage is the quicker way on
_MOST_STEPS = 100  # a run that has not settled by then is not helped by the filter


class ChambollePock:
    """`step`, again and again.

    Attributes:
        best: With a finite κ, an iterate whose objective never rises; otherwise the last x̂.
    """

    def __init__(self, problem: Problem, start: WarmStart, kappa: float) -> None:
        backend, A = self._backend, self._A = problem.backend, problem.unweighted
        assert A.preconditioner is not None
        self._problem, self._r = problem, backend.empty(A.out_shape)
        x, A_size = self._first_x(start.x)
        self._Ad = backend.empty(A.out_shape)
        curvature = min(problem.reg_curvature, kappa / _SHARP)
        self._unevenness = max(problem.A_spectrum.typical / A_size, 1)
        weight, rho = _IN_GAPS if A.preconditioner.has_gaps else (_PROXIMAL_WEIGHT, _RHO)
        self._c = c = weight * A_size * problem.L_spectrum.typical * math.sqrt(curvature)
        self.denoiser = denoiser(problem, c, rho * curvature, kappa, x)
        self._x, self._trusted = (
            backend.copy(x, backend.empty(A.in_shape)),
            A.preconditioner.trusted(),
        )
        self._At_p, self._d = backend.empty(A.in_shape), backend.empty(A.in_shape)
        self.best, self.steps = BestIterate(problem, kappa, x, self._r), 0
        gains, weights = (
            c / A.preconditioner.response(),
            problem.weighting and problem.weighting.weights,
        )
        self.dual = DualUpdate(backend, gains, weights, self._r, start.p)

    def _first_x(self, x0: Array | None) -> tuple[Array, float]:
        """Within the bounds, with its residual left in `_r`. And the size of the weighted A."""
        problem, backend, A = self._problem, self._backend, self._A
        assert A.preconditioner is not None
        b, weights = problem.unweighted_data()
        A_size = A.preconditioner.typical * (
            problem.weighting.typical_root if problem.weighting else 1
        )

        def placed(x: Array) -> Array:
            x = backend.copy(x, backend.empty(A.in_shape))
            x = problem.box.clip(x, x) if problem.box else x
            self._r = backend.axpby(1, b, -1, A.forward(x, self._r), self._r)
            return x

        x = None if x0 is None else placed(x0)
        if x is None or problem.discards(x, problem.weighted(self._r, backend.empty(b.shape))):
            x = placed(A.preconditioner.guess(b, weights))
        return x, A_size

    def step(self) -> None:
        backend, A, axpby = self._backend, self._A, self._backend.axpby
        self._At_p = A.adjoint(self.dual.p, self._At_p)
        x_hat = self.denoiser.run(self._At_p, self._x, _DENOISING_STEPS)
        self._d = d = axpby(1, x_hat, -1, self._x, self._d)
        self._Ad = Ad = A.forward(d, self._Ad)
        self._rayleigh = self.dual.keep_stable(Ad, self._c * backend.dot(d, d))
        # The first step removes the start's noise, which is not to be overdone.
        alpha = 1 + (_ALPHA - 1) * min(1, _FADES_FROM / self.steps) if self.steps else 1
        self._x = axpby(1, self._x, alpha, d, self._x)
        r_hat = axpby(1, self._r, -1, Ad, self._r)
        self._shortfall = self.dual.weight_shortfall(Ad)
        self.dual.advance(r_hat, Ad, alpha)
        self._r, self._Ad = axpby(1, r_hat, 1 - alpha, Ad, Ad), r_hat  # the two trade places
        self.best.approach(x_hat, r_hat)
        self.steps += 1

    def distance(self) -> Scalar:
        """An estimate of how far `best` is from the minimiser, relative to its size, over the
        entries that A trusts. Low weights slow the iteration, and so add to it."""
        backend = self._backend
        if self.steps < FEWEST_STEPS:
            return backend.scalar(1)

        def size(x: Array) -> Scalar:
            return backend.norm(backend.multiply(self._trusted, x, self._At_p))

        left = steps_to_go(backend, self.steps, self._rayleigh) * size(self._d)
        left = left * self._unevenness * self._shortfall
        return backend.ratio(backend.xp.hypot(left, self.best.lag(size)), size(self._x))

    def At_r(self) -> Array:
        """At `best`, and valid until the next call of any method."""
        return self._problem.A.adjoint(self.best.r, self._At_p)

    def subgradients(self) -> list[Array]:
        return [self.denoiser.y_and_z(term)[1] for term in range(len(self.denoiser.terms))]


def chambolle_pock(
    problem: Problem, start: WarmStart, kappa: float, by_distance: bool, is_last: bool = False
) -> States:
    """x settles quickly, but the optimality conditions are met slowly. So a run that is judged
    `by_distance` should end here, and any other goes on to the next stage once x has settled."""
    run = ChambollePock(problem, start, kappa)
    best, terms = run.best, run.denoiser.terms
    rho = None if best.is_relaxed else terms[0].weight
    checked = None if by_distance else _with_optimality_conditions(problem, run, kappa)

    def estimate() -> Record:
        error = run.distance()
        return as_record(best.objective(), error) if by_distance else {"error": error}

    record = estimate()
    while is_last or run.steps < _MOST_STEPS:
        if checked is None:
            state = State(lambda: best.x, run.steps, record.copy, _y_and_z(run), p=run.dual.p)
            yield replace(state, rho=rho, is_early=run.steps < FEWEST_STEPS)
        elif float(record["error"]) > _SETTLED:  # and so not converged, unless it began so
            yield replace(checked, inner_iterations=run.steps, due=not run.steps, rho=rho)
        else:
            break
        with problem.backend.fused():
            run.step()
            record = estimate()
    return WarmStart(best.x, run.steps, *run.subgradients())._replace(rho=balanced_weight(problem))


def _y_and_z(run: ChambollePock) -> Callable[[], tuple[Array, Array]]:
    """It holds no more of the workspace than it needs, so that they can take the rest's place."""
    return run.best.y_and_z if run.best.is_relaxed else partial(run.denoiser.y_and_z, 0)


def _with_optimality_conditions(problem: Problem, run: ChambollePock, kappa: float) -> State:
    best = run.best
    criterion = RelaxedCriterion(problem, kappa) if best.is_relaxed else UnrelaxedCriterion(problem)

    def measure() -> Record:
        if isinstance(criterion, RelaxedCriterion):
            return criterion.measure(best.x, best.r, best.prior.Lx(best.x), run.At_r())
        pairs = zip(run.denoiser.terms, run.subgradients(), strict=True)
        splittings = [Splitting(term, best.x, z) for term, z in pairs]
        return criterion.measure(best.x, best.r, run.At_r(), splittings)

    def confirm(record: Record, tol: float) -> tuple[Record, Array]:
        return criterion.confirm(record, tol, best.x)

    y_and_z = criterion.y_and_z if isinstance(criterion, RelaxedCriterion) else _y_and_z(run)
    return State(lambda: best.x, 0, measure, y_and_z, confirm=confirm)
