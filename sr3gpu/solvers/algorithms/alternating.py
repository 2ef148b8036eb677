"""SR3 as Luiken and van Leeuwen (2020) state it, with momentum:

    x ← argmin ‖[A; √κ L] x − [b; √κ y]‖     by LSQR, from a warm start
    y ← prox of R/κ at Lx

The pair of steps is a proximal gradient step in y, so it takes Nesterov's extrapolation. A step
that raises the objective is undone and taken again without it. That one descends however early
LSQR stops, so the iteration cannot diverge.
"""

from sr3gpu._types import Array
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.objective import Objective, relaxed_objective
from sr3gpu.solvers.stages import Record, State, States, WarmStart
from sr3gpu.solvers.steps.momentum import Momentum
from sr3gpu.solvers.steps.stacked import Point, StackedStep
from sr3gpu.solvers.stopping.relaxed import RelaxedCriterion


def alternating(problem: Problem, start: WarmStart, kappa: float, inexact: bool) -> States:
    backend, L = problem.backend, problem.L
    x_step, momentum = StackedStep(problem, kappa, inexact), Momentum()
    criterion = RelaxedCriterion(problem, kappa)
    x, r = problem.start_from(start.x)
    now = Point(x, r, L.forward(x, backend.empty(L.out_shape)), backend.empty(L.out_shape))
    new = Point(*(backend.empty(array.shape) for array in vars(now).values()))
    y_ahead, y_change = backend.empty(L.out_shape), backend.zeros(L.out_shape)

    def y_step(point: Point) -> Objective:
        point.y = problem.reg.prox(point.Lx, 1 / kappa, point.y)
        return relaxed_objective(problem, kappa, point.r, point.Lx, point.y)

    def current_x() -> Array:
        return now.x

    def measure() -> Record:
        return criterion.measure(now.x, now.r, now.Lx, problem.A.adjoint(now.r, new.x))

    def confirm(record: Record, tol: float) -> tuple[Record, Array]:
        return criterion.confirm(record, tol, now.x)

    objective = y_step(now)
    while True:
        steps = start.steps + x_step.total_steps
        yield State(current_x, steps, measure, criterion.y_and_z, confirm=confirm)
        beta = momentum.next()
        y_ahead = backend.axpby(1, now.y, beta, y_change, out=y_ahead)
        x_step.advance(now, y_ahead, beta, backend.norm(y_change), out=new)
        new_objective = y_step(new)
        if beta and new_objective.exceeds(objective, backend.eps):
            momentum.restart()
            continue
        y_change = backend.axpby(1, new.y, -1, now.y, out=y_change)
        momentum.restart_if_overshot(backend, y_ahead, new.y, y_change)
        now, new, objective = new, now, new_objective
