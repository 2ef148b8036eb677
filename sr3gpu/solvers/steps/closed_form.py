"""The x-steps of ADMM that have a closed form. They stand in for `ConjugateGradients`."""

from collections.abc import Sequence

from sr3gpu._types import Array, Map
from sr3gpu.backends import Backend
from sr3gpu.operators.spectrum import TIGHT
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.steps.couplings import Coupling


class FilterStep:
    """For the data term (curvature/2)‖x‖² − ⟨target, x⟩, given an exact inverse: one filter."""

    def __init__(self, backend: Backend, x: Array, curvature: float) -> None:
        self._backend, self.x, self.curvature = backend, x, curvature
        self._p, self.target = backend.empty(x.shape), backend.empty(x.shape)

    def take(self, couplings: Sequence[Coupling], inverse: Map | None, steps: int) -> None:
        assert inverse is not None
        prior, *others = couplings
        terms = 1, self.target, -self.curvature, self.x, -prior.weight, prior.Lt(prior.gap())
        g = self._minus_gradient(self._backend.combine(*terms, self._p), others)
        self._move(inverse(g, g), couplings)

    def unsolved(self, couplings: Sequence[Coupling], inverse: Map | None) -> float:
        return 0.0

    def _minus_gradient(self, g: Array, couplings: Sequence[Coupling]) -> Array:
        for coupling in couplings:
            g = self._backend.axpby(1, g, -coupling.weight, coupling.Lt(coupling.gap()), self._p)
        return g

    def _move(self, p: Array, couplings: Sequence[Coupling]) -> None:
        self._p, self.x = p, self._backend.axpby(1, self.x, 1, p, self.x)
        for coupling in couplings:
            coupling.set_direction(p)
            coupling.move(1)


class FlatStep(FilterStep):
    """For an AᵀA that is a multiple of I, as in denoising. Only `refresh` takes products."""

    def __init__(self, problem: Problem, x0: Array | None) -> None:
        backend, A, curvature = problem.backend, problem.A, problem.A_spectrum.typical**2
        if x0 is None:  # the best fit, which has any offset or outlier right from the start
            x0 = A.adjoint(problem.b, backend.empty(A.in_shape)) / curvature
        x, self.r = problem.start_from(x0)
        super().__init__(backend, x, curvature)
        self._problem, self.At_r, self.steps = problem, backend.empty(A.in_shape), 0
        self._take_in_residual()

    def refresh(self) -> None:
        """Bring r and Aᵀr up to date, which also corrects for an AᵀA that is not quite flat."""
        self.r = self._problem.residual(self.x)
        self._take_in_residual()

    def _take_in_residual(self) -> None:
        self.At_r = self._problem.A.adjoint(self.r, self.At_r)
        self.target = self._backend.axpby(1, self.At_r, self.curvature, self.x, self.target)
        self.steps += 1


class TightStep(FlatStep):
    """For AᵀA = cP, with P a projection, and LᵀL a multiple of I: one pair of products, since

    (cP + w)⁻¹ = (I − cP/(c + w))/w.
    """

    def __init__(self, problem: Problem, x0: Array | None) -> None:
        super().__init__(problem, problem.backend.zeros(problem.A.in_shape) if x0 is None else x0)
        self.curvature, self._Ag = problem.A_spectrum.largest**2, 0 * self.r

    def take(self, couplings: Sequence[Coupling], inverse: Map | None, steps: int) -> None:
        backend, A, c = self._backend, self._problem.A, self.curvature
        g = self._minus_gradient(self.At_r, couplings)
        # A larger w only damps the step, and keeps it clear of what P lacks of a projection.
        w = sum(coupling.weight * (coupling.L.gain or 0) for coupling in couplings)
        w = max(w, 10 * TIGHT * backend.eps * c)
        self._Ag = A.forward(g, self._Ag)
        self.target = AtAg = A.adjoint(self._Ag, self.target)
        self._move(backend.axpby(1 / w, g, -1 / (w * (c + w)), AtAg, g), couplings)
        self.At_r = backend.axpby(1, self.At_r, -1 / (c + w), AtAg, self.At_r)
        self.steps += 1
