"""sr3 with bounds, weights, nonconvex penalties and users' own regularisers."""

import numpy as np
import pytest
import scipy.optimize
from array_api_compat import array_namespace

import sr3gpu as sg
from tests.support.cases import case, constraints
from tests.support.oracles import relative_error, relaxed_minimum, relaxed_objective

each_method = pytest.mark.parametrize("method", ["auto", "lsqr", "inexact-lsqr"])


def excess(problem, reg, result, options, get=np.asarray):
    arguments = problem.A, problem.b, reg, problem.L, result.kappa
    found = relaxed_objective(*arguments, get(result.x), get(result.y), problem.groups, **options)
    return abs(found / relaxed_minimum(*arguments, problem.groups, **options) - 1)


@each_method
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("kind", ["identity", "difference", "gradient"])
@pytest.mark.parametrize("rows", [30, 12])
def test_bounds_and_weights_reach_cvxpys_minimum(rows, kind, constrained, method):
    problem = case(rows, kind)
    reg, options = problem.regularizer(constrained), constraints(problem)
    b = np.where(options["weights"] > 0, problem.b, np.nan)
    for accuracy, allowed in [({}, 1e-3), ({"tol": 1e-7, "kappa": 7.0}, 1e-6)]:
        result = sg.sr3(problem.A, b, reg, problem.operator(), method=method, **options, **accuracy)
        assert result.converged
        assert excess(problem, reg, result, options) < allowed


@pytest.mark.parametrize("method", ["auto", "inexact-lsqr"])
def test_bounds_hold_exactly_in_every_namespace(space, method):
    problem, seen = case(30, "identity"), []
    low = np.full(20, -0.1, space.dtype)
    A, b = space.put(problem.A), space.put(problem.b)
    result = sg.sr3(
        A, b, sg.L1(0.8), kappa=2, method=method, bounds=(space.put(low), 0.1), callback=seen.append
    )
    assert space.holds(result.x)
    assert excess(problem, sg.L1(0.8), result, {"bounds": (low, 0.1)}, space.get) < 1e-3
    assert max(space.get(state.x).astype(float).max() for state in seen) <= 0.1


@pytest.mark.parametrize(
    "bounds", [(1, 0), (np.nan, 1), (np.zeros(3), None), (np.inf, None), 0, (0,)]
)
def test_bad_bounds_are_named(bounds):
    with pytest.raises((ValueError, TypeError), match="bounds"):
        sg.sr3(np.eye(2), np.ones(2), sg.L1(1), bounds=bounds)


@each_method
@pytest.mark.parametrize("bounds", [None, (-0.5, 0.3)])
@pytest.mark.parametrize("reg", [sg.L0(0.5), sg.Lp(0.8, 0.5)], ids=repr)
def test_a_nonconvex_objective_never_rises(reg, bounds, method):
    for seed in range(3):
        problem = case(15, "difference", seed)
        result = sg.sr3(problem.A, problem.b, reg, problem.L, method=method, bounds=bounds)
        objectives = result.history["objective"]
        assert result.converged
        assert np.all(np.diff(objectives) <= 1e-12 * objectives[1:])
        np.testing.assert_allclose(
            result.y, reg.prox(problem.L @ result.x, 1 / result.kappa), atol=1e-9
        )


def test_fista_descends_on_a_nonconvex_problem():
    problem = case(15, "identity")
    assert (
        np.diff(sg.fista(problem.A, problem.b, sg.Lp(0.8, 0.5)).history["objective"]).max() <= 1e-12
    )


class Nonnegative:
    convex = True

    def __call__(self, y):
        return 0.0 if np.all(y >= 0) else np.inf

    def prox(self, v, step):
        return np.maximum(v, 0, out=v)


@pytest.mark.parametrize("convex", [None, True])
def test_a_users_regulariser_works_in_every_namespace(space, convex):
    class Ridge:
        def __call__(self, y):
            return array_namespace(y).sum(y * y) - 100

        def prox(self, v, step):
            return v / (1 + 2 * step)

    problem, reg = case(30, "identity"), Ridge()
    reg.convex = convex
    result = sg.sr3(space.put(problem.A), space.put(problem.b), reg, kappa=2, tol=1e-4)
    wanted = np.linalg.solve(problem.A.T @ problem.A + np.eye(20), problem.A.T @ problem.b)
    assert relative_error(space.get(result.x), wanted) < 1e-3


@pytest.mark.parametrize("solver", [sg.admm, sg.fista, sg.sr3])
def test_a_users_constraint_may_project_in_place(solver):
    problem = case(30, "identity")
    options = {"kappa": 1e5} if solver is sg.sr3 else {}
    result = solver(problem.A, problem.b, Nonnegative(), tol=1e-6, **options)
    assert relative_error(result.y, scipy.optimize.nnls(problem.A, problem.b)[0]) < 2e-3
