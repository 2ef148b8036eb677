"""The x-step of `sr3` and `admm`: preconditioned Polak–Ribière conjugate gradients on

    ½‖Ax − b‖² + Σ (weight/2)‖gap(Lx + shift)‖²,

with a term for each `Coupling`. A step takes one product with A and one with Aᵀ. Keeping Ap and Lp
makes the line search free of both, and no scalar leaves the device.
"""

from collections.abc import Sequence

from sr3gpu._types import Array, Map, Scalar
from sr3gpu.solvers.couplings import Coupling, EliminatedCoupling
from sr3gpu.solvers.line_search import line_search
from sr3gpu.solvers.problem import Problem


class Descent:
    """`aim`, then `advance`.

    Attributes:
        x, r: The iterate and b − Ax.
        data_pull: Aᵀr.
        slope: ⟨g, Mg⟩ for the gradient g at which the last direction was chosen.
    """

    def __init__(self, problem: Problem, x: Array, r: Array, steps: int = 0) -> None:
        """Takes over x and its residual."""
        backend, A = self._backend, self._A = problem.backend, problem.A
        self.x, self.r = x, r
        self.data_pull = A.adjoint(self.r, backend.empty(A.in_shape))
        self._p, self._smoothed, self._downhill = (backend.zeros(A.in_shape) for _ in range(3))
        self._Ap, self._stretch = backend.empty(A.out_shape), backend.scalar(1)
        self._unit = (problem.A_spectrum.largest or 1) ** -2
        self.slope, self.steps = backend.scalar(0), steps

    def restart(self) -> None:
        """Forget the last direction, as the function has changed."""
        self.slope = self._backend.scalar(0)

    def aim(self, couplings: Sequence[Coupling], precondition: Map | None) -> None:
        """Choose the next direction."""
        backend, downhill = self._backend, self.data_pull
        for coupling in couplings:
            downhill = backend.axpby(1, downhill, -coupling.weight, coupling.pull(), self._downhill)
        overlap = backend.dot(downhill, self._smoothed)
        if precondition:
            self._smoothed = precondition(downhill, self._smoothed)
        else:  # only so that p has the units of x, and its squares cannot overflow
            self._smoothed = backend.scale(self._unit, downhill, self._smoothed)
        slope = backend.dot(downhill, self._smoothed)
        beta = backend.xp.maximum(backend.ratio(slope - overlap, self.slope), backend.scalar(0))
        self._p = backend.axpby(1, self._smoothed, beta, self._p, out=self._p)
        self.slope, self._descent = slope, backend.dot(downhill, self._p)

    def advance(self, couplings: Sequence[Coupling]) -> None:
        """Move to the minimum in that direction."""
        backend, descent = self._backend, self._descent
        self._Ap = self._A.forward(self._p, self._Ap)
        curvature = data_curvature = backend.dot(self._Ap, self._Ap)
        for coupling in couplings:
            curvature = curvature + coupling.weight * coupling.look_along(self._p)

        if bending := [c for c in couplings if isinstance(c, EliminatedCoupling)]:
            data_descent = backend.dot(self.data_pull, self._p)

            def descent_at(t: Scalar) -> Scalar:
                left = data_descent - t * data_curvature
                for coupling in bending:
                    left = left - coupling.weight * coupling.resistance(t)
                return left

            t, self._stretch = line_search(backend, descent_at, descent, curvature, self._stretch)
        else:  # all the couplings are of ADMM's kind, and so quadratic
            t = backend.ratio(descent, curvature)
        self.x = backend.axpby(1, self.x, t, self._p, out=self.x)
        self.r = backend.axpby(1, self.r, -t, self._Ap, out=self.r)
        for coupling in couplings:
            coupling.move(t)
        self.data_pull = self._A.adjoint(self.r, self.data_pull)
        self.steps += 1
