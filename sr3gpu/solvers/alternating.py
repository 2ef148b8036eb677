"""SR3 as Luiken and van Leeuwen state it, with momentum:

    x ← argmin ‖[A; √κ L] x − [b; √κ y]‖     by LSQR, from a warm start
    y ← prox of R/κ at Lx

The pair of steps is a proximal gradient step in y, so it takes Nesterov's extrapolation. A step
that raises the objective is undone and taken again without it. That one descends however early
LSQR stops, so the iteration cannot diverge.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from sr3gpu._types import Array, Scalar
from sr3gpu.operators import stack
from sr3gpu.solvers.driver import State
from sr3gpu.solvers.lsqr import Lsqr
from sr3gpu.solvers.optimality import Objective, assess, relaxed_objective
from sr3gpu.solvers.problem import Problem

_EPSILON = 1e-6  # the paper's inner tolerance, tightened only once the outer loop is that close


@dataclass
class _Point:
    x: Array
    r: Array  # b − Ax
    Lx: Array
    y: Array
    objective: Objective = field(init=False)


def alternating_states(problem: Problem, kappa: float, *, inexact: bool) -> Iterator[State]:
    backend, L = problem.backend, problem.L
    x_step = _XStep(problem, kappa, inexact)
    x, r = problem.start()
    now = _Point(x, r, L.forward(x, backend.empty(L.out_shape)), backend.empty(L.out_shape))
    _y_step(problem, kappa, now)
    new = _Point(*(backend.empty(a.shape) for a in (now.x, now.r, now.Lx, now.y)))
    y_ahead, y_change = backend.empty(L.out_shape), backend.zeros(L.out_shape)
    pulls = backend.empty(x.shape), backend.empty(x.shape)
    t = 1.0

    while True:
        record = partial(_measure, problem, kappa, now, y_ahead, pulls)
        yield State(now.x, now.y, x_step.total_steps, record)

        t, t_before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        momentum = (t_before - 1) / t
        y_ahead = backend.axpby(1, now.y, momentum, y_change, out=y_ahead)
        x_step.advance(now, y_ahead, momentum, backend.norm(y_change), out=new)
        _y_step(problem, kappa, new)

        rose = new.objective.value > now.objective.value + 4 * backend.eps * now.objective.size
        if momentum and bool(rose):
            t = 1.0
            continue
        y_change = backend.axpby(1, new.y, -1, now.y, out=y_change)
        overshoot = backend.axpby(1, y_ahead, -1, new.y, out=y_ahead)
        if bool(backend.dot(overshoot, y_change) > 0):  # O'Donoghue and Candès' restart
            t = 1.0
        now, new = new, now


class _XStep:
    """Solves for the correction to x, so that rounding errors shrink along with it."""

    def __init__(self, problem: Problem, kappa: float, inexact: bool) -> None:
        backend, A, L = problem.backend, problem.A, problem.L
        self._problem, self._kappa, self._inexact = problem, kappa, inexact
        self._K = K = stack(A, math.sqrt(kappa), L)
        self._K_norm = (
            math.hypot(problem.A_spectrum.largest, math.sqrt(kappa) * problem.L_spectrum.largest)
            or 1.0
        )
        self._lsqr, self._shapes = Lsqr(K), [A.out_shape, L.out_shape]
        self._dx, self._K_dx = backend.zeros(K.in_shape), backend.zeros(K.out_shape)
        self._target = backend.empty(K.out_shape)
        self._step_limit = 50 + 10 * min(math.prod(K.in_shape), 1000)
        self.total_steps = 0

    def advance(self, now: _Point, y: Array, momentum: float, pace: Scalar, out: _Point) -> None:
        """Fill in x, r and Lx of `out`. `pace` is the length of the last outer step in y."""
        backend, lsqr, root = self._problem.backend, self._lsqr, math.sqrt(self._kappa)
        upper, lower = backend.split(self._target, self._shapes)
        parts = backend.copy(now.r, upper), backend.axpby(root, y, -root, now.Lx, lower)
        target = backend.join(parts, self._target)

        # x is affine in y, so the last correction predicts the momentum's share of this one.
        guess = backend.scale(momentum, self._dx, out=self._dx)
        residual = backend.axpby(1, target, -momentum, self._K_dx, out=target)
        lsqr.start(guess, residual, backend.norm(residual), backend.scalar(0))
        lsqr.tighten(_EPSILON, self._K_norm)
        stagnation = self._stagnation(now, pace, out) if self._inexact else None
        for step in range(1, self._step_limit):
            lsqr.step()
            if stagnation:
                lsqr.finish_if(next(stagnation))
            if step % backend.look_every == 0 and not bool(lsqr.scalars.active):
                break
        self.total_steps = self.total_steps + lsqr.scalars.steps

        self._dx = lsqr.x
        self._K_dx = self._K.forward(self._dx, self._K_dx)
        A_dx, root_L_dx = backend.split(self._K_dx, self._shapes)
        out.x = backend.axpby(1, now.x, 1, self._dx, out.x)
        out.r = backend.axpby(1, now.r, -1, A_dx, out.r)
        out.Lx = backend.axpby(1, now.Lx, 1 / root, root_L_dx, out.Lx)

    def _stagnation(self, now: _Point, pace: Scalar, scratch: _Point) -> Iterator[Scalar]:
        """After each LSQR step, whether the prospective y has stopped moving."""
        problem, backend = self._problem, self._problem.backend

        def prospect(out: Array) -> Array:
            Lx = backend.axpby(1, now.Lx, 1, problem.L.forward(self._lsqr.x, out), out)
            return problem.reg.prox(Lx, 1 / self._kappa, out)

        def verdicts(y: Array, spare: Array) -> Iterator[Scalar]:
            while True:
                y, spare = prospect(spare), y
                # Strictly less: while y is 0 it says nothing, and LSQR runs to its own tolerance.
                yield backend.distance(y, spare) < backend.xp.minimum(
                    _EPSILON * backend.norm(y), cap
                )

        cap = backend.select(pace > 0, pace / 100, backend.scalar(math.inf))
        return verdicts(prospect(scratch.y), scratch.Lx)


def _y_step(problem: Problem, kappa: float, point: _Point) -> None:
    point.y = problem.reg.prox(point.Lx, 1 / kappa, point.y)
    point.objective = relaxed_objective(problem, kappa, point.r, point.Lx, point.y)


def _measure(
    problem: Problem, kappa: float, point: _Point, scratch: Array, pulls: tuple[Array, Array]
) -> dict[str, Scalar]:
    z = problem.backend.axpby(kappa, point.Lx, -kappa, point.y, out=scratch)
    data_pull, prior_pull = problem.A.adjoint(point.r, pulls[0]), problem.L.adjoint(z, pulls[1])
    return assess(problem, kappa, point.objective, point.y, data_pull, prior_pull)
