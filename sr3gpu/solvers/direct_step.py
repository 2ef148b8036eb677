"""The x-steps of ADMM that have a closed form."""

from collections.abc import Sequence

from sr3gpu._types import Array, Map
from sr3gpu.operators.spectrum import TIGHT
from sr3gpu.solvers.couplings import SplitCoupling
from sr3gpu.solvers.descent import Descent
from sr3gpu.solvers.problem import Problem


def is_direct(problem: Problem) -> bool:
    return problem.is_flat and problem.L.symbol is not None


class DirectStep:
    """For an AᵀA that is a multiple of the identity, as in denoising: one filter.

    It stands in for a `Descent`, and takes products with A only to `refresh`.
    """

    def __init__(self, problem: Problem, x0: Array | None) -> None:
        self._problem, self._backend, self.steps = problem, problem.backend, 0
        self._curvature, shape = problem.A_spectrum.typical**2, problem.A.in_shape
        self._p, self._target = self._backend.empty(shape), self._backend.empty(shape)
        if x0 is None:  # the best fit, which has any offset or outlier right from the start
            x0 = problem.A.adjoint(problem.b, self._p) / self._curvature
        self.x, self.r = problem.start_from(x0)
        self.data_pull = self._backend.empty(shape)
        self._take_in_residual()

    def refresh(self) -> None:
        """Bring r and Aᵀr up to date, which also corrects for an AᵀA that is not quite flat."""
        self.r = self._problem.residual(self.x)
        self._take_in_residual()

    def as_descent(self) -> Descent:
        return Descent(self._problem, self.x, self._problem.residual(self.x), self.steps)

    def _take_in_residual(self) -> None:
        self.data_pull = self._problem.A.adjoint(self.r, self.data_pull)
        self._target = self._backend.axpby(1, self.data_pull, self._curvature, self.x, self._target)
        self.steps += 1

    def take(self, couplings: Sequence[SplitCoupling], inverse: Map | None) -> None:
        backend, (prior, *walls) = self._backend, couplings
        terms = 1, self._target, -self._curvature, self.x, -prior.weight, prior.pull()
        downhill = backend.combine(*terms, self._p)
        for wall in walls:
            downhill = backend.axpby(1, downhill, -wall.weight, wall.pull(), downhill)
        assert inverse is not None
        self._p = inverse(downhill, downhill)
        self.x = backend.axpby(1, self.x, 1, self._p, self.x)
        for coupling in couplings:
            coupling.follow(self._p)


class TightStep(DirectStep):
    """For AᵀA = cP, with P a projection, and LᵀL a multiple of I: one pair of products, since

    (cP + w)⁻¹ = (I − cP/(c + w))/w.
    """

    def __init__(self, problem: Problem, x0: Array | None) -> None:
        super().__init__(problem, problem.backend.zeros(problem.A.in_shape) if x0 is None else x0)
        self._curvature, self._image = problem.A_spectrum.largest**2, 0 * self.r

    def take(self, couplings: Sequence[SplitCoupling], inverse: Map | None) -> None:
        backend, A, c, downhill = self._backend, self._problem.A, self._curvature, self.data_pull
        for coupling in couplings:
            downhill = backend.axpby(1, downhill, -coupling.weight, coupling.pull(), self._p)
        # A larger w only damps the step, and keeps it clear of what P lacks of a projection.
        w = sum(coupling.weight * (coupling.L.gain or 0) for coupling in couplings)
        w = max(w, 10 * TIGHT * backend.eps * c)
        self._image = A.forward(downhill, self._image)
        self._target = echo = A.adjoint(self._image, self._target)
        self._p = backend.axpby(1 / w, downhill, -1 / (w * (c + w)), echo, downhill)
        self.x = backend.axpby(1, self.x, 1, self._p, self.x)
        self.data_pull = backend.axpby(1, self.data_pull, -1 / (c + w), echo, self.data_pull)
        self.steps += 1
        for coupling in couplings:
            coupling.follow(self._p)
