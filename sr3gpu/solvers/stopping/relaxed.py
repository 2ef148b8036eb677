"""How far a point is from the minimiser of the relaxed problem."""

from sr3gpu._types import Array
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.objective import relaxed_objective
from sr3gpu.solvers.problem.scales import bound_weight
from sr3gpu.solvers.stages import Record
from sr3gpu.solvers.stopping.optimality import confirmed, exact_fit_error, judged, stationarity


class RelaxedCriterion:
    """Measures points of the relaxed problem, and keeps the y and z of the last."""

    def __init__(self, problem: Problem, kappa: float) -> None:
        empty, A, L = problem.backend.empty, problem.A, problem.L
        self._problem, self._kappa = problem, kappa
        self._y, self._z, self._Lt_z = empty(L.out_shape), empty(L.out_shape), empty(A.in_shape)
        if problem.box:
            self._r, self._At_r = empty(A.out_shape), empty(A.in_shape)
            self._scratch = empty(A.in_shape), empty(A.in_shape)

    def y_and_z(self) -> tuple[Array, Array]:
        return self._y, self._z

    def measure(self, x: Array, r: Array, Lx: Array, At_r: Array) -> Record:
        problem, backend, kappa = self._problem, self._problem.backend, self._kappa
        self._y = problem.reg.prox(Lx, 1 / kappa, self._y)
        found = relaxed_objective(problem, kappa, r, Lx, self._y)
        self._z = backend.scale(kappa, backend.axpby(1, Lx, -1, self._y, self._z), self._z)
        Lt_z = problem.L.adjoint(self._z, self._Lt_z)
        if problem.box:  # their multiplier makes up the difference at an active bound
            g = backend.axpby(1, At_r, -1, Lt_z, out=Lt_z)
            g = problem.box.projected(
                g, x, bound_weight(problem, kappa), problem.units(kappa), self._scratch
            )
            Lt_z = backend.axpby(1, At_r, -1, g, out=g)
        noise = kappa * problem.L_spectrum.largest * backend.norm(self._y)
        self._found, self._unfitted = found, exact_fit_error(problem, found)
        stationary = stationarity(
            problem, found, x, (At_r, Lt_z), noise, backend.norm(self._z), kappa
        )
        return judged(problem, found, stationary, self._unfitted)

    def confirm(self, record: Record, tol: float, x: Array) -> tuple[Record, Array]:
        """`x` is the point that was last measured."""
        relaxed = self._kappa, self._y
        return confirmed(self._problem, record, x, self._found, self._unfitted, self._z, relaxed), x

    def measure_nearby(self, point: Array, x: Array, r: Array, Lx: Array) -> Record:
        """Measure `point`, given the r and Lx of an x close to it."""
        problem, backend = self._problem, self._problem.backend
        change = backend.axpby(1, point, -1, x, self._scratch[0])
        r = backend.axpby(1, r, -1, problem.A.forward(change, self._r), self._r)
        Lx = backend.axpby(1, Lx, 1, problem.L.forward(change, self._z), self._z)
        return self.measure(point, r, Lx, problem.A.adjoint(r, self._At_r))
