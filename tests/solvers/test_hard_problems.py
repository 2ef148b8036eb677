"""Ordinary problems that are badly scaled, and what each solver makes of them at its defaults."""

import itertools
import math
import warnings

import numpy as np
import pytest
import scipy.sparse

import sr3gpu as sg
from bench.workloads import restoration
from tests.support.cases import case
from tests.support.oracles import relative_error, relaxed_minimum, relaxed_objective
from tests.support.random_problems import Drawn, random_problem

RNG = np.random.default_rng(11)
TALL, WIDE, EYE = RNG.standard_normal((90, 24)), RNG.standard_normal((50, 140)), np.eye(160)
DATA = TALL @ RNG.standard_normal(24) + 0.1 * RNG.standard_normal(90)
SPARSE = np.r_[RNG.standard_normal(7), np.zeros(133)]
STEPS = np.repeat([1, -1, 0.5, 2], 40) + 0.3 * RNG.standard_normal(160)
KINK = 3 * np.abs(np.linspace(-0.4, 0.6, 160)) + 0.1 * RNG.standard_normal(160)
DECADES, ONE_LARGE = np.logspace(-3, 3, 24), np.r_[1e6, np.ones(23)]
FIRST, SECOND = np.diff(EYE, axis=0), np.diff(EYE, 2, axis=0)


def posed(A, b, reg, L=None, dtype=float, bounds=None, opaque=False):
    matrix, kind = (np.eye(A.shape[1]), "identity") if L is None else (L, "matrix")
    return Drawn(A.astype(dtype), b.astype(dtype), matrix, kind, reg, 1, bounds, opaque)


HARD = {
    "one large column": posed(TALL * ONE_LARGE, DATA, sg.L1(1), dtype=np.float32),
    "one small column": posed(TALL / ONE_LARGE, DATA, sg.L1(1e-7), dtype=np.float32),
    "six decades": posed(TALL * DECADES, DATA, sg.L1(1e-3)),
    "six decades, opaque": posed(TALL * DECADES, DATA, sg.L1(1e-3), opaque=True),
    "six decades in a ball": posed(TALL * DECADES, DATA, sg.L1Ball(20)),
    "six decades in bounds": posed(TALL * DECADES, DATA, sg.L2(1e-4), bounds=(-1, None)),
    "six decades with TV": posed(TALL * DECADES, DATA, sg.L1(0.1), np.diff(np.eye(24), axis=0)),
    "small λ": posed(WIDE, WIDE @ SPARSE, sg.L1(1e-4)),
    "tiny λ": posed(WIDE, WIDE @ SPARSE, sg.L1(1e-8)),
    "tight ball": posed(WIDE, WIDE @ SPARSE, sg.L1Ball(0.3 * np.abs(SPARSE).sum())),
    "TV ball": posed(EYE, STEPS, sg.L1Ball(6), FIRST),
    "TV with an offset": posed(EYE, STEPS + 100, sg.L1(2), FIRST),
    "trend filter": posed(EYE, KINK, sg.L1(50), SECOND),
    "quadratic trend filter": posed(EYE, KINK, sg.L1(200), np.diff(EYE, 3, axis=0)),
}


def solvers_for(problem):
    return [sg.sr3, sg.admm] + [sg.fista] * (problem.L_kind == "identity")


@pytest.mark.parametrize("name", HARD)
def test_every_solver_converges_to_cvxpys_answer(name):
    problem = HARD[name]
    least = problem.least_objective()
    for solver in solvers_for(problem):
        result = problem.solve(solver)
        found, reach = problem.judge(result.x)
        assert result.converged
        assert result.iterations < 1000
        assert found == pytest.approx(least, rel=3e-3)
        assert result.history["objective"][-1] == pytest.approx(found, rel=1e-4)
        assert reach < 1.002


@pytest.mark.parametrize("options", [{"kappa": math.inf}, {"method": "lsqr"}], ids=str)
@pytest.mark.parametrize("name", ["one large column", "small λ", "TV ball"])
def test_no_relaxation_is_left_by_any_method(name, options):
    result = HARD[name].solve(sg.sr3, **options)
    assert (result.converged, result.kappa) == (True, math.inf)
    assert HARD[name].agrees(result.x)


@pytest.mark.parametrize("method", ["auto", "inexact-lsqr"])
@pytest.mark.parametrize("bounds", [(None, None), (-1, None)])
def test_a_given_kappa_is_kept_with_uneven_columns(method, bounds):
    problem = TALL * DECADES, DATA, sg.L1(1e-3), np.eye(24), 1e-4
    result = sg.sr3(*problem[:3], kappa=1e-4, method=method, bounds=bounds)
    assert (result.converged, result.kappa) == (True, 1e-4)
    found = relaxed_objective(*problem, result.x, result.y, bounds=bounds)
    assert found == pytest.approx(relaxed_minimum(*problem, bounds=bounds), rel=1e-3)


@pytest.mark.parametrize("kappa", [1, 100])
def test_a_small_lam_converges_at_a_given_kappa(kappa):
    problem = WIDE, WIDE @ SPARSE, sg.L1(1e-4), np.eye(140), kappa
    result = sg.sr3(*problem[:3], kappa=kappa, max_iter=2000)
    found = relaxed_objective(*problem, result.x, result.y)
    assert found == pytest.approx(relaxed_minimum(*problem), rel=1e-3)


@pytest.mark.parametrize("reg", [sg.L1(1), sg.L1Ball(20), sg.L2Ball(9)], ids=repr)
def test_uneven_columns_in_every_namespace(space, reg):
    problem = posed(TALL * DECADES, DATA, reg, dtype=space.dtype)
    for solver in (sg.admm, sg.fista):
        result = solver(space.put(problem.A), space.put(problem.b), reg)
        assert result.converged
        assert space.holds(result.x)
        assert problem.judge(space.get(result.x))[0] == pytest.approx(
            problem.judge(problem.solve(sg.sr3).x)[0], rel=3e-3
        )


@pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")
@pytest.mark.parametrize(
    "seeds",
    [
        range(60),
        [656, 823, 1257, 1314],
        *(pytest.param(range(n, n + 85), marks=pytest.mark.slow) for n in range(60, 400, 85)),
    ],
)
@pytest.mark.slow
def test_whenever_a_run_has_converged_cvxpy_agrees(seeds):
    verdicts = []
    for seed in seeds:
        problem = random_problem(seed)
        results = [problem.solve(solver, max_iter=1500) for solver in solvers_for(problem)]
        assert problem.agrees(*(result.x for result in results if result.converged)), seed
        verdicts += [result.converged for result in results[:2]]
    assert np.mean(verdicts) > 0.95


@pytest.mark.parametrize("solver", [sg.sr3, sg.admm])
@pytest.mark.parametrize("L", [FIRST, sg.Gradient(160)], ids=["matrix", "gradient"])
def test_neither_an_offset_nor_a_hot_sample_changes_the_error_elsewhere(solver, L):
    def error(b):
        found, wanted = (solver(EYE, b, sg.L1(2), L, tol=tol).x for tol in (1e-3, 1e-9))
        return np.sqrt(np.mean((found - wanted)[30:] ** 2))

    hot = [STEPS + size * (np.arange(160) == 9) for size in (1e3, 1e7)]
    assert [error(STEPS + 1e3), error(STEPS + 1e9)] == pytest.approx([error(STEPS)] * 2, abs=1e-5)
    assert max(map(error, [STEPS, *hot])) < 0.3 / 100  # of the noise


@pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("task", ["denoising", "inpainting"])
def test_a_hot_pixel_does_not_end_an_images_run_early(task, dtype):
    A, b, reg = restoration(task, 48)
    hot = b + 1e5 * (A @ np.pad(np.ones((1, 2)), [(0, 47), (0, 46)]))
    found, wanted = (sg.sr3(A, data.astype(dtype), reg, sg.Gradient(b.shape)) for data in (hot, b))
    assert relative_error(found.x[8:], wanted.x[8:]) < 0.01


@pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")
@pytest.mark.parametrize("bounds", [None, (-1e4, 1e4)])
def test_unpenalised_columns_are_not_hidden_by_the_rest(bounds):
    """An intercept and a calendar year, which are nearly parallel."""
    rng = np.random.default_rng(0)
    years, Z = rng.uniform(2015, 2020, 500), rng.standard_normal((500, 10))
    A, b = np.c_[np.ones(500), years, Z], 0.8 * (years - 2017.5) + 3 * Z[:, :4].sum(axis=1)
    weighted, dropped = [sg.L1(np.r_[0, 0, np.full(10, 150.0)])], [sg.L1(150), np.eye(12)[2:]]
    slope = posed(A, b, *dropped).solve(sg.admm, tol=1e-9).x[1]
    assert slope == pytest.approx(0.8, abs=0.05)
    for solver, prior in itertools.product([sg.sr3, sg.admm], [weighted, dropped]):
        result = solver(A, b, *prior, bounds=bounds)
        assert result.converged
        assert result.x[1] == pytest.approx(slope, rel=0.01)
    assert not sg.fista(A, b, *weighted, bounds=bounds, max_iter=300).converged


@pytest.mark.parametrize("solver", [sg.sr3, sg.admm])
def test_constant_data_is_its_own_denoising(solver):
    result = solver(scipy.sparse.eye(160), np.full(160, 0.7), sg.L1(2), sg.Gradient(160))
    assert result.converged
    np.testing.assert_allclose(result.x, 0.7, rtol=1e-9)


@pytest.mark.parametrize("solver", [sg.sr3, sg.admm, sg.fista])
@pytest.mark.parametrize("name", ["six decades", "small λ", "tight ball"])
def test_a_float32_run_stops_at_its_floor(solver, name):
    given = HARD[name]
    problem = posed(given.A, given.b, given.reg, dtype=np.float32)
    with warnings.catch_warnings(action="ignore", category=sg.ConvergenceWarning):
        result = problem.solve(solver, tol=1e-12)
    assert result.iterations < 2000
    assert result.converged or (name, result.status) == ("small λ", "stalled")
    assert problem.agrees(result.x)


def test_an_answer_that_float32_cannot_hold_has_not_converged():
    problem = posed(EYE, KINK, sg.L1(1e8), SECOND, np.float32)
    with pytest.warns(sg.ConvergenceWarning, match="limit of float32.*Use float64"):
        result = problem.solve(sg.sr3)
    assert (result.converged, result.status) == (False, "stalled")
    assert relative_error(result.x, np.polyval(np.polyfit(range(160), KINK, 1), range(160))) < 1e-3


@pytest.mark.parametrize("solver", [sg.sr3, sg.admm, sg.fista])
def test_a_far_start_keeps_what_the_objective_cannot_see(solver):
    result = solver(np.array([[1.0, -1]]), np.array([0.01]), sg.L1(0), x0=np.array([10.0, 8]))
    np.testing.assert_allclose(result.x, [9.005, 8.995])


@pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")
@pytest.mark.parametrize("solver", [sg.sr3, sg.admm, sg.fista])
def test_a_run_that_is_stopped_in_its_opening_reports_the_real_objective(solver):
    problem = HARD["tiny λ"]
    result = problem.solve(solver, max_iter=20)
    assert (result.status, result.iterations) == ("max_iter", 20)
    assert result.history["objective"][-1] == pytest.approx(problem.judge(result.x)[0])


def test_a_users_unmarked_regulariser_is_recognised_by_its_prox():
    class Unmarked:
        def __init__(self, reg):
            self.prox, self.value = reg.prox, reg

        def __call__(self, y):
            return self.value(y)

    problem = case(30, "difference")
    for reg in (sg.L1(3), sg.L1Ball(1), sg.L0(0.5), sg.Lp(1, 0.5)):
        found, wanted = (sg.sr3(problem.A, problem.b, R, problem.L) for R in (Unmarked(reg), reg))
        assert found.kappa == wanted.kappa
        assert relative_error(found.x, wanted.x) < 0.01
