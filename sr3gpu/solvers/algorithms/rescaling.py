"""Column equilibration, for L = I: the same problem in the units that make A's columns alike."""

from collections.abc import Callable
from dataclasses import replace

from sr3gpu._types import Array
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.stages import NamedStates, Record, State, WarmStart


def equilibrated(
    run: Callable[[Problem, WarmStart], NamedStates], problem: Problem, start: WarmStart
) -> NamedStates:
    """The states of a run on units·x, where R allows it."""
    given, reg = problem.A_spectrum.units, problem.reg
    if given is None or not problem.standard_form or reg.in_units is None:
        return run(problem, start)
    units, reg = reg.in_units(given)
    left = given / units  # not 1 where a group of R's has columns of several sizes
    even = replace(
        problem,
        A=problem.A.with_columns_scaled(1 / units),
        A_spectrum=replace(
            problem.A_spectrum, units=left if bool(problem.backend.xp.any(left != 1)) else None
        ),
        weighting=None,
        reg=reg,
        box=problem.box and problem.box.scaled(units),
    )
    x = None if start.x is None else start.x * units
    z = None if start.z is None else start.z / units
    return ((name, _restored(state, units)) for name, state in run(even, WarmStart(x, z=z)))


def _restored(state: State, units: Array) -> State:
    def y_and_z() -> tuple[Array, Array]:
        assert state.y_and_z is not None
        y, z = state.y_and_z()
        return y / units, z * units

    def confirm(record: Record, tol: float) -> tuple[Record, Array]:
        record, x = state.confirm(record, tol) if state.confirm else (record, state.x())
        return record, x / units

    return replace(state, x=lambda: state.x() / units, y_and_z=y_and_z, confirm=confirm)
