"""How far a state of ADMM is from the minimiser of the problem with no relaxation."""

from collections.abc import Sequence

from sr3gpu._types import Array, Scalar
from sr3gpu.backends import Backend
from sr3gpu.regularizers.bound import largest_size
from sr3gpu.solvers.couplings import SplitCoupling
from sr3gpu.solvers.driver import Entry
from sr3gpu.solvers.loss_splitting import DataCoupling
from sr3gpu.solvers.optimality import (
    Objective,
    balance,
    confirmed,
    exact_fit_error,
    objective,
    record,
)
from sr3gpu.solvers.problem import Problem

_NEGLIGIBLE = 1e-3  # of ‖L‖‖x‖: a y that is smaller is no yardstick for Lx − y
_OUTLIERS = 8  # entries of y, which is all that one hot sample gives a gradient in 3-D
_INVISIBLE = 1 / 32  # of the residual: the distance from the minimiser that the default tol allows


class Examiner:
    """`measure` takes no product with A. `confirm` then tries the point that would be returned."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._pull = problem, problem.backend.empty(problem.A.in_shape)

    def measure(
        self,
        x: Array,
        r: Array,
        data_pull: Array,
        couplings: Sequence[SplitCoupling],
        data: DataCoupling | None = None,
    ) -> Entry:
        """The error is the worse of the imbalance of the pulls and the mismatch of Lx and y.

        With a loss, r is the y of its `data` coupling.
        """
        problem, backend, prior = self._problem, self._problem.backend, couplings[0]
        xp, zero = backend.xp, backend.scalar(0)
        self._prior, found = prior, objective(problem, r, prior.plain(prior.Lx()))
        x_size = xp.maximum(backend.norm(x), problem.b_norm / (problem.A_spectrum.largest or 1))
        pull = backend.scale(0, x, self._pull)
        error = worth = strain = noise = zero
        if data:
            error, worth = data.misfit_of_y()
            strain = backend.norm(data.mismatch()) ** 2 / 2
        for coupling, L_norm in zip(couplings, (problem.L_spectrum.largest, 1), strict=False):
            pull = backend.axpby(1, pull, coupling.weight, coupling.multiplier_pull(), pull)
            mismatch, y, u = coupling.mismatch(), coupling.y, coupling.u
            worth = worth + coupling.weight * backend.dot(u, mismatch)
            apart, y_size, u_size = (backend.norm(coupling.plain(a)) for a in (mismatch, y, u))
            apart = xp.maximum(apart - 4 * backend.eps * (y_size + u_size), zero)
            yardstick = xp.maximum(y_size, _NEGLIGIBLE * L_norm * x_size)
            error = xp.maximum(error, backend.ratio(apart, yardstick))
            strain = strain + coupling.weight / 2 * apart**2
            noise = noise + coupling.weight * L_norm * y_size
        z_size = 0.0 if problem.is_even else backend.norm(prior.y_and_z()[1])
        pulling = found._replace(residual=data.force()) if data else found
        unbalanced, gap = balance(problem, pulling, x, (data_pull, pull), noise, z_size)
        # The Lagrangian: below the minimum, but for the square of the imbalance.
        self._floor = at_y = objective(problem, r, prior.plain(prior.y))
        self._unfitted = exact_fit_error(problem, at_y._replace(size=at_y.size + strain))
        error, floor = xp.maximum(error, unbalanced), at_y.value + worth
        if gap is not None:  # x may be no match for y, so the error is left to `confirm`
            floor = found.value - gap
        elif problem.is_flat and problem.usual_penalty:
            floor = (
                floor - (backend.distance(data_pull, pull) / problem.A_spectrum.typical) ** 2 / 2
            )
            gap = found.value - floor
            error = xp.minimum(error, _distance_error(problem, gap, found))
        self._floor = at_y._replace(value=floor)
        entry = record(found, xp.minimum(error, self._unfitted))
        return entry if gap is None else entry | {"gap": xp.maximum(gap, zero)}

    def confirm(self, entry: Entry, tol: float, x: Array) -> tuple[Entry, Array]:
        """`x` is within the bounds. For L = I, y may serve better, being sparse or feasible."""
        problem, backend, points = self._problem, self._problem.backend, [x]
        if problem.standard_form:
            y = backend.copy(self._prior.plain(self._prior.y), backend.empty(x.shape))
            points.insert(0, problem.box.clip(y, y) if problem.box else y)
        y, z = self._prior.y_and_z()
        verdicts, yardstick = [], None
        if problem.usual_penalty and not problem.standard_form:
            yardstick = self._floor.residual**2 / 2 + abs(problem.reg.value(_trimmed(backend, y)))
        for point in points:
            verdict = confirmed(
                problem, entry, point, self._floor, self._unfitted, z, None, yardstick
            )
            verdicts.append((error := float(verdict["error"]), verdict, point))
            if error <= tol:
                break
        return min(verdicts, key=lambda verdict: verdict[0])[1:]


def _trimmed(backend: Backend, y: Array) -> Array:
    """y without its outliers, whose penalty would make any error elsewhere look small."""
    xp = backend.xp
    if bool(2 * _OUTLIERS * largest_size(backend, y) < backend.abs_sum(y)):  # there are none
        return y
    sizes = xp.sort(xp.abs(xp.reshape(y, (-1,))), stable=False)
    largest = sizes[max(0, sizes.shape[0] - _OUTLIERS - 1) :]
    most = 100 * xp.min(xp.where(largest > 0, largest, largest[-1]))
    return xp.minimum(xp.maximum(y, -most), most)


def _distance_error(problem: Problem, gap: Scalar, found: Objective) -> Scalar:
    """With a flat A, ‖A(x − x*)‖²/2 is at most the gap. Held against the residual, unlike the
    objective, that is not swayed by an outlier."""
    backend, misfit = problem.backend, found.residual**2 / 2
    share = backend.ratio(backend.xp.abs(gap) + 8 * backend.eps * found.size, misfit)
    error = backend.xp.maximum(share, _INVISIBLE * backend.xp.sqrt(share))
    return backend.select(misfit > 0, error, backend.scalar(1))
