"""LSQR (Paige and Saunders, 1982), matrix-free and with every scalar left on the device."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array, Map, Scalar
from sr3gpu.backends import on_input_device
from sr3gpu.backends.records import LsqrScalars
from sr3gpu.operators import BoundOperator, as_operator, identity, kinds, stack
from sr3gpu.operators.columns import column_squares, column_units
from sr3gpu.solvers.arguments import least_squares
from sr3gpu.solvers.driver import Callback, Driver, Entry, State
from sr3gpu.solvers.problem import LeastSquares
from sr3gpu.solvers.result import Result

_FAR_OFF = 100  # times ‖b‖: a start's residual, above which its rounding errors count
_UNEVEN = 1000  # the spread of the columns' norms from which they fool the test, or stall a run
_STUCK = 512  # steps


class Lsqr:
    """A workspace for LSQR runs on one operator: `start`, then `step` as often as wanted.

    A run finishes on the device, unknown to the host. Steps after that leave x as it is, so the
    answer does not depend on how seldom the host looks.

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


@on_input_device
def lsqr(
    A: Any,
    b: Array,
    *,
    damp: float = 0.0,
    real: bool = False,
    x0: Array | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    callback: Callback | None = None,
    preconditioner: Any = None,
) -> Result:
    """Minimise ‖Ax − b‖² + damp²‖x‖².

    Args:
        damp: With it, the history's residual includes the damping term.
        real: As for `sr3`.
        x0: A warm start. Of many solutions, the nearest is found. Unlike in SciPy, the damping
            stays centred on 0.
        tol: Stop once ‖r‖ ≤ tol·‖b‖ or ‖Aᵀr‖ ≤ tol·‖A‖‖r‖, or at the precision of the dtype.
            Columns of very different norms are evened out for the second test.
        callback: Called with ``state.x`` and ``state.iteration``; a true answer stops the run.
        preconditioner: A symmetric positive definite operator close to (AᵀA + damp²I)⁻¹.
    """
    driver = Driver("lsqr", tol, max_iter, callback)
    damp = _checks.nonnegative(damp, "damp")
    problem = least_squares(A, b, x0, real=real)
    backend = problem.backend
    driver = replace(driver, tol=max(driver.tol, backend.eps), may_stall=False)
    if preconditioner is not None:
        preconditioner = _bind_preconditioner(preconditioner, problem)
    if damp:
        problem = _damped(problem, damp)

    states = _Refinement(problem, preconditioner, driver.tol).states()
    advice = "Raise max_iter, or add damping or a preconditioner."
    result = driver.run(problem, states, advice)
    return problem.presented(replace(result, iterations=result.inner_iterations))


class _Refinement:
    """A run of LSQR, and another from its end for as long as its own test is not to be trusted.

    The residual that it tracks keeps the rounding errors of a far-off start, and large columns hide
    small ones from the test. Evening them out changes which of many solutions is found, so that
    waits until the first run has ended or, with a tall A, is stuck.
    """

    def __init__(self, problem: LeastSquares, preconditioner: Map | None, tol: float) -> None:
        self._problem, self._preconditioner, self._tol = problem, preconditioner, tol
        self._may_even, self._again = preconditioner is None, False

    def states(self) -> Iterator[State]:
        problem, backend, A = self._problem, self._problem.backend, self._problem.A
        (x, r), steps = problem.start_from(problem.x0), 0
        self._size = float(problem.b_norm) or float(backend.norm(r))
        last_misfit, is_tall = math.inf, math.prod(A.out_shape) >= math.prod(A.in_shape)
        while True:
            misfit, self._again = float(backend.norm(r)), False
            # No further run helps if this start is about as far off as the last.
            enough = _FAR_OFF * self._size * self._tol / backend.eps
            self._is_far_off, last_misfit = enough < misfit < last_misfit / _FAR_OFF, misfit
            self._run = run = Lsqr(A, self._preconditioner)
            run.start(x, r, backend.scalar(self._size), backend.scalar(self._tol))
            for step in itertools.count():
                due = step % backend.look_every == 0
                total = steps + run.scalars.steps if steps else run.scalars.steps
                yield State(
                    lambda: self._run.x, total, self._measure, due=due, confirm=self._confirm
                )
                if self._again or (step == _STUCK and is_tall and self._evens()):
                    break
                with backend.fused():
                    run.step()
            x, r, steps = run.x, problem.residual(run.x), int(total)

    def _measure(self) -> Entry:
        residual, error = self._run.scalars.phi_bar, self._run.scalars.error
        return {"objective": residual * residual / 2, "residual": residual, "error": error}

    def _confirm(self, entry: Entry, tol: float) -> tuple[Entry, Array]:
        is_unfitted = float(entry["residual"]) > tol * self._size
        self._again = self._is_far_off or (is_unfitted and self._evens())
        return entry | {"error": entry["error"] + (1 + tol) * self._again}, self._run.x

    def _evens(self) -> bool:
        """Take up a preconditioner for uneven columns, if there is none and they call for it."""
        if not self._may_even:
            return False
        self._may_even, backend, A = False, self._problem.backend, self._problem.A
        units = column_units(A, column_squares(A))
        if units is None or bool(backend.xp.max(units) < _UNEVEN * backend.xp.min(units)):
            return False
        gains = units**-2
        self._preconditioner = lambda p, out: backend.multiply(gains, p, out)
        return True


def _damped(problem: LeastSquares, damp: float) -> LeastSquares:
    """[A; damp·I] and [b; 0]. Stacking, unlike a second rotation, suits any start."""
    backend, shape = problem.backend, problem.A.in_shape
    parts = [backend.xp.reshape(part, (-1,)) for part in (problem.b, backend.zeros(shape))]
    A = stack([problem.A, identity(backend, shape)], [1, damp])
    return replace(problem, A=A, b=backend.xp.concat(parts))


def _bind_preconditioner(given: Any, problem: LeastSquares) -> Map:
    M, form, backend = as_operator(given, "preconditioner"), problem.form, problem.backend
    M = M._taking(form.shape, is_adjoint=False) if form.has_columns else M
    if not all(_checks.shapes_fit(shape, form.shape) for shape in (M.in_shape, M.out_shape)):
        raise ValueError(
            f"preconditioner maps shape {M.in_shape} to {M.out_shape}, "
            f"but A takes shape {form.shape}"
        )
    kind, shape = kinds.Kinds(form.is_complex, form.is_complex), problem.A.in_shape
    return kinds.bind(M, backend, "preconditioner", kind).on_shape(shape).into_shape(shape).forward
