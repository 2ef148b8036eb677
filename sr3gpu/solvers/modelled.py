"""Few products with A, for an A that offers a `Model`: Chambolle and Pock's iteration

    x̂ ← argmin (c/2)‖x̂ − x‖² − ⟨Aᵀp, x̂⟩ + R(Lx̂)        within any bounds
    p̂ ← p + Σ(W + Σ)⁻¹(W(b − A(2x̂ − x)) − p)
    (x, p) ← (x, p) + α(x̂ − x, p̂ − p)

where W holds the data's weights, and Σ is the filter for which the model says that AᵀΣA ≈ cI.

The first line only denoises, so all the slow work on R needs no A: a few warm-started steps of ADMM
do it, each with one cosine filter. R may be relaxed. At a fixed point p = W(b − Ax) and x is the
true minimiser, however poor the model is.
"""

import functools
import math
from collections.abc import Callable, Generator

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.data_force import DataForce, typical_root
from sr3gpu.solvers.denoiser import Denoiser
from sr3gpu.solvers.driver import Entry, State
from sr3gpu.solvers.handover import Handover
from sr3gpu.solvers.incumbent import Incumbent
from sr3gpu.solvers.optimality import record
from sr3gpu.solvers.problem import Problem

# These change the speed alone. Each is in the middle of a flat optimum over phantoms and measured
# scans of 20 to 900 views.
_INERTIA = 2.4  # c, over the geometric mean of the data's curvature and the prior's
_RHO = 11.0  # the denoiser's ρ, over the prior's stiffness
_DENOISING_STEPS = 5
_ALPHA = 1.6
_FADES_FROM = 30  # steps
_SHARP = 100  # with κ below this many stiffnesses, κ sets the prior's curvature
_FEWEST_TO_GO, _MOST_TO_GO = 2.5, 50  # the distance left, in last steps, as measured on such scans
_FEWEST_STEPS = 2  # before which p has not answered x
_SETTLED = 5e-3  # the distance from which conjugate gradients are the quicker way on
_MOST_STEPS = 100  # a run that has not settled by then is not helped by the model


def can_model(problem: Problem) -> bool:
    """Whether the iteration applies. A constraint has no stiffness to set its scales by."""
    return bool(
        problem.unweighted.model and not problem.loss and problem.L.symbol and problem.stiffness
    )


class Modelled:
    """`step`, again and again.

    Attributes:
        best: With a finite κ, an iterate whose objective never rises; otherwise the last x̂.
    """

    def __init__(self, problem: Problem, kappa: float) -> None:
        backend, A = self._backend, self._A = problem.backend, problem.unweighted
        assert A.model is not None
        self._problem, self._kappa = problem, kappa
        b, weights = problem.unweighted_data()
        self._Ad, self._r = backend.empty(A.out_shape), backend.empty(A.out_shape)
        x = None if problem.x0 is None else self._start_at(problem.x0, b)
        if x is None or problem.discards(x, problem.weighted(self._r, self._Ad)):
            x = self._start_at(A.model.guess(b, weights), b)
        self._x, self._trusted = backend.copy(x, backend.empty(A.in_shape)), A.model.trusted()
        self._pull, self._d = backend.empty(A.in_shape), backend.empty(A.in_shape)
        self.best, self.steps = Incumbent(problem, kappa, x, self._r), 0

        stiff, L_size = min(problem.stiffness, kappa / _SHARP), problem.L_spectrum.typical
        A_size = A.model.typical * typical_root(backend, b, weights)
        self._unevenness = max(problem.A_spectrum.typical / A_size, 1)
        self._c = c = _INERTIA * A_size * L_size * math.sqrt(stiff)
        self.denoiser = Denoiser(problem, c, _RHO * stiff, kappa, x)
        self._force = DataForce(backend, c / A.model.response(), weights, self._r, problem.force0)

    def _start_at(self, x: Array, b: Array) -> Array:
        """A copy of x within the bounds, whose residual is left in `_r`."""
        backend, box = self._backend, self._problem.box
        x = backend.copy(x, backend.empty(self._A.in_shape))
        x = box.clip(x, x) if box else x
        self._r = backend.axpby(1, b, -1, self._A.forward(x, self._r), self._r)
        return x

    def step(self) -> None:
        backend, A, axpby = self._backend, self._A, self._backend.axpby
        self._pull = A.adjoint(self._force.p, self._pull)
        proposal = self.denoiser.run(self._pull, self._x, _DENOISING_STEPS, self._d)
        self._d = d = axpby(1, proposal, -1, self._x, self._d)
        self._Ad = Ad = A.forward(d, self._Ad)
        self._grip = self._force.restrain(Ad, self._c * backend.dot(d, d))
        # The first step removes the start's noise, which is not to be overdone. And with inexact
        # denoising, over-relaxation that never faded could end in a cycle.
        alpha = 1 + (_ALPHA - 1) * min(1, _FADES_FROM / self.steps) if self.steps else 1
        self._x = axpby(1, self._x, alpha, d, self._x)
        self._r = axpby(1, self._r, -1, Ad, self._r)
        self.best.approach(proposal, self._r)
        self._force.advance(self._r, Ad, alpha)
        self._r = axpby(1, self._r, 1 - alpha, Ad, self._r)
        self.steps += 1

    def distance(self) -> Scalar:
        """An estimate of how far `best` is from the minimiser, relative to its size.

        Only entries that the model trusts count. What is left to go is a few times the last step:
        more, the longer convergence has taken, and the less grip the data had on that step. With
        none, as in a missing wedge, only the prior moves x, and slowly. Low weights slow it too.
        """
        backend = self._backend
        if self.steps < _FEWEST_STEPS:
            return backend.scalar(1)

        def size(x: Array) -> Scalar:
            return backend.norm(backend.multiply(self._trusted, x, self._pull))

        usual = backend.scalar(max(_FEWEST_TO_GO, self.steps / 4))
        left = backend.xp.maximum(usual, 1 / (self._grip + 1 / _MOST_TO_GO)) * size(self._d)
        left = left * self._unevenness * self._force.faintness(self._Ad)
        return backend.ratio(backend.xp.hypot(left, self.best.lag(size)), size(self._x))

    def data_pull(self) -> Array:
        """Aᵀr at `best`, valid until the next call of any method."""
        return self._problem.A.adjoint(self.best.r, self._pull)

    def y_and_z(self) -> tuple[Array, Array]:
        if self.best.relaxed:
            return self.best.y_and_z()
        return self.denoiser.splittings[0].y_and_z(self.denoiser.x)

    def opening(
        self,
        measure: Callable[[], Entry],
        confirm: Callable[[Entry, float], tuple[Entry, Array]],
        y_and_z: Callable[[], tuple[Array, Array]],
        by_distance: bool,
    ) -> Generator[State, None, Handover]:
        """The first states of a solver's run, which it would `measure` by the pulls on x.

        This iteration settles x quickly but balances those slowly, so it hands over once x has
        settled. A run that is judged `by_distance` instead should end here.
        """
        rho = None if self.best.relaxed else self.denoiser.splittings[0].weight
        state = functools.partial(State, lambda: self.best.x, kappa=self._kappa, rho=rho)
        entry = self._record(with_objective=by_distance)
        while self.steps < _MOST_STEPS:
            if by_distance:
                yield state(self.steps, entry.copy, self.y_and_z, force=self._force.p)
            elif float(entry["error"]) > _SETTLED:  # and so not converged, unless it began so
                yield state(self.steps, measure, y_and_z, due=not self.steps, confirm=confirm)
            else:
                break
            with self._backend.fused():
                self.step()
                entry = self._record(with_objective=by_distance)
        return Handover(self.best.x, self.steps, *self.denoiser.subgradients())

    def _record(self, with_objective: bool) -> Entry:
        error = self.distance()
        return record(self.best.objective(), error) if with_objective else {"error": error}
