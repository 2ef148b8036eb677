"""Preconditioned conjugate gradients (Polak and Ribière, 1969) on

    ½‖Ax − b‖² + Σ (weight/2)‖gap(Lx + shift)‖²,

with a term for each `Coupling`. A step takes one product with A and one with Aᵀ. Keeping Ap and Lp
makes the line search free of both, and no scalar leaves the device.
"""

import math
from collections.abc import Sequence

from sr3gpu._types import Array, Map, Scalar
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.steps.couplings import Coupling, EliminatedCoupling
from sr3gpu.solvers.steps.line_search import line_search


class ConjugateGradients:
    """Takes over x and its residual r = b − Ax, and keeps Aᵀr."""

    def __init__(self, problem: Problem, x: Array, r: Array, steps: int = 0) -> None:
        backend, A = self._backend, self._A = problem.backend, problem.A
        self.x, self.r, self.steps = x, r, steps
        self.At_r = A.adjoint(self.r, backend.empty(A.in_shape))
        # g is the negative gradient, and M the preconditioner.
        self._p, self._Mg, self._g = (backend.zeros(A.in_shape) for _ in range(3))
        self._Ap, self._stretch = backend.empty(A.out_shape), backend.scalar(1)
        self._unit = (problem.A_spectrum.largest or 1) ** -2
        self.restart()

    def restart(self) -> None:
        """Forget the last direction, as the function has changed."""
        self._gMg = self._backend.scalar(0)

    def choose_direction(self, couplings: Sequence[Coupling], M: Map | None) -> None:
        backend, g = self._backend, self.At_r
        for coupling in couplings:
            g = backend.axpby(1, g, -coupling.weight, coupling.Lt(coupling.gap()), self._g)
        overlap = backend.dot(g, self._Mg)
        # With no M, the scaling only gives p the units of x, so that its squares cannot overflow.
        self._Mg = M(g, self._Mg) if M else backend.scale(self._unit, g, self._Mg)
        gMg = backend.dot(g, self._Mg)
        beta = backend.xp.maximum(backend.ratio(gMg - overlap, self._gMg), backend.scalar(0))
        self._p = backend.axpby(1, self._Mg, beta, self._p, out=self._p)
        self._gMg, self._descent = gMg, backend.dot(g, self._p)

    def minimize_along_it(self, couplings: Sequence[Coupling]) -> None:
        backend, descent = self._backend, self._descent
        self._Ap = self._A.forward(self._p, self._Ap)
        curvature = data_curvature = backend.dot(self._Ap, self._Ap)
        for coupling in couplings:
            coupling.set_direction(self._p)
            curvature = curvature + coupling.weight * backend.dot(coupling.Lp, coupling.Lp)

        if nonlinear := [c for c in couplings if isinstance(c, EliminatedCoupling)]:
            data_descent = backend.dot(self.At_r, self._p)

            def descent_at(t: Scalar) -> Scalar:
                left = data_descent - t * data_curvature
                for coupling in nonlinear:
                    left = left - coupling.weight * coupling.slope(t)
                return left

            t, self._stretch = line_search(backend, descent_at, descent, curvature, self._stretch)
        else:  # all the couplings are ADMM's, and so quadratic
            t = backend.ratio(descent, curvature)
        self.x = backend.axpby(1, self.x, t, self._p, out=self.x)
        self.r = backend.axpby(1, self.r, -t, self._Ap, out=self.r)
        for coupling in couplings:
            coupling.move(t)
        self.At_r = self._A.adjoint(self.r, self.At_r)
        self.steps += 1

    def take(self, couplings: Sequence[Coupling], M: Map | None, steps: int) -> None:
        """That many steps from a restart, as ADMM's x-step."""
        self.restart()
        for step in range(steps):
            self.choose_direction(couplings, M)
            if step == 0:
                self._first_gMg = self._gMg
            self.minimize_along_it(couplings)

    def unsolved(self, couplings: Sequence[Coupling], M: Map | None) -> float:
        """The share of the gradient that those steps left."""
        self.choose_direction(couplings, M)
        return math.sqrt(abs(float(self._backend.ratio(self._gMg, self._first_gMg))))
