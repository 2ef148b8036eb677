"""The x-step of ADMM when AᵀA is a multiple of the identity, as in denoising: one filter."""

from collections.abc import Sequence

from sr3gpu._types import Array, Map
from sr3gpu.solvers.couplings import SplitCoupling
from sr3gpu.solvers.descent import Descent
from sr3gpu.solvers.problem import Problem


def is_direct(problem: Problem) -> bool:
    return problem.is_flat and problem.L.symbol is not None


class DirectStep:
    """Stands in for a `Descent`, and takes products with A only to `refresh`."""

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

    def take(self, couplings: Sequence[SplitCoupling], inverse: Map) -> None:
        backend, (prior, *walls) = self._backend, couplings
        terms = 1, self._target, -self._curvature, self.x, -prior.weight, prior.pull()
        downhill = backend.combine(*terms, self._p)
        for wall in walls:
            downhill = backend.axpby(1, downhill, -wall.weight, wall.pull(), downhill)
        self._p = inverse(downhill, downhill)
        self.x = backend.axpby(1, self.x, 1, self._p, self.x)
        for coupling in couplings:
            coupling.follow(self._p)
