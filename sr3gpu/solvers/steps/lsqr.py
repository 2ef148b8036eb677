"""LSQR (Paige and Saunders, 1982), matrix-free and with every scalar left on the device."""

from sr3gpu._types import Array, Map, Scalar
from sr3gpu.backends.records import LsqrScalars
from sr3gpu.operators import BoundOperator


class Lsqr:
    """A workspace for LSQR runs on one operator: `start`, then `step` as often as wanted.

    A run finishes on the device, unknown to the host. Steps after that leave x as it is, so the
    answer does not depend on how seldom the host checks.

    With a preconditioner M ≈ (AᵀA)⁻¹ = CCᵀ this is LSQR on AC, arranged to need only M. The
    Golub–Kahan vectors stay unnormalised, u with norm β and v with norm α, which saves two passes.
    """

    def __init__(self, A: BoundOperator, preconditioner: Map | None = None) -> None:
        self.A, self.backend, self._preconditioner = A, A.backend, preconditioner
        self._u, self._Av = (A.backend.empty(A.out_shape) for _ in range(2))
        self._p, self._w, self._Atu = (A.backend.empty(A.in_shape) for _ in range(3))

    def start(self, x: Array, residual: Array, b_norm: Scalar, tol: Scalar) -> None:
        """Begin at `x`, which the run takes over, given its residual b − Ax."""
        backend, xp = self.backend, self.backend.xp
        self.x, self._b_norm, self._tol = x, b_norm, tol
        self._u = backend.copy(residual, self._u)
        self._beta = beta = backend.norm(self._u)
        self._p = backend.scale(backend.ratio(1, beta), self.A.adjoint(self._u, self._p), self._p)
        v, alpha = self._precondition(backend.norm(self._p))
        self._w = backend.scale(backend.ratio(1, alpha), v, self._w)

        zero, one = backend.scalar(0), backend.scalar(1)
        unfitted = backend.select(b_norm > 0, backend.ratio(beta, b_norm), one)
        error = xp.minimum(unfitted, backend.ratio(alpha, alpha))
        active = backend.select(error > tol, one, zero)
        self.scalars = LsqrScalars(alpha, beta, alpha, error, zero, active, zero, zero, zero)

    def step(self) -> None:
        backend, A, alpha = self.backend, self.A, self._alpha
        Av = A.forward(self._v, self._Av)
        self._u, self._beta = backend.bidiagonalize(Av, alpha, self._u, self._beta)
        Atu = A.adjoint(self._u, self._Atu)
        self._p, length = backend.bidiagonalize(Atu, self._beta, self._p, alpha)
        v, alpha = self._precondition(length)
        self.scalars = backend.lsqr_rotate(self.scalars, alpha, self._beta, self._b_norm, self._tol)
        self.x, self._w = backend.lsqr_advance(self.x, self._w, v, self.scalars)

    def tighten(self, tol: float, A_norm: float) -> None:
        """Just after `start`: aim for `tol`, or for 1% of the first ‖Aᵀr‖ if that is less."""
        backend = self.backend
        wanted = backend.xp.minimum(self._alpha / (100 * A_norm), backend.scalar(tol))
        self._tol = backend.xp.maximum(wanted, backend.scalar(backend.eps))

    def finish_if(self, condition: Scalar) -> None:
        active = self.backend.select(condition, self.backend.scalar(0), self.scalars.active)
        self.scalars = self.scalars._replace(active=active)

    def _precondition(self, length: Scalar) -> tuple[Array, Scalar]:
        """v = Mp and α = √⟨v, p⟩, given the plain length of p."""
        if self._preconditioner is None:
            self._v, self._alpha = self._p, length
        else:
            self._v = self._preconditioner(self._p, self._Atu)
            self._alpha = self.backend.dot(self._v, self._p) ** 0.5
        return self._v, self._alpha
