import itertools

import numpy as np
import pytest

import sr3gpu as sg
from tests.support.cases import case
from tests.support.oracles import relative_error, relaxed_minimum, relaxed_objective
from tests.support.reads import count_reads
from tests.support.spaces import open_space

METHODS = ["auto", "lsqr", "inexact-lsqr"]
each_method = pytest.mark.parametrize("method", METHODS)


def excess(problem, reg, result, get=np.asarray):
    """How far the result's objective is above CVXPY's, relatively."""
    arguments = problem.A, problem.b, reg, problem.L, result.kappa
    found = relaxed_objective(*arguments, get(result.x), get(result.y), problem.groups)
    assert result.history["objective"][-1] == pytest.approx(found, rel=1e-4)
    return abs(found / relaxed_minimum(*arguments, problem.groups) - 1)


@each_method
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("kind", ["identity", "difference", "gradient"])
@pytest.mark.parametrize("rows", [30, 12])
def test_reaches_cvxpys_minimum(rows, kind, constrained, method):
    problem = case(rows, kind)
    reg = problem.regularizer(constrained)
    for options, allowed in [({}, 1e-3), ({"tol": 1e-8, "kappa": 7.0}, 1e-6)]:
        result = sg.sr3(problem.A, problem.b, reg, problem.operator(), method=method, **options)
        assert result.converged
        assert result.iterations < 700
        assert excess(problem, reg, result) < allowed


@each_method
@pytest.mark.parametrize(("kind", "constrained"), [("gradient", False), ("identity", True)])
@pytest.mark.slow
def test_every_namespace_and_dtype(space, kind, constrained, method):
    problem = case(30, kind)
    reg, given = problem.regularizer(constrained), (problem.A, problem.b, problem.truth)
    A, b, x0 = placed = [space.put(array) for array in given]
    result = sg.sr3(A, b, reg, problem.operator(), method=method, kappa=2.0, x0=x0, tol=1e-5)
    assert result.converged
    assert space.holds(result.x)
    assert space.holds(result.y)
    assert excess(problem, reg, result, space.get) < 1e-6
    for after, before in zip(placed, given, strict=True):
        np.testing.assert_array_equal(space.get(after), before.astype(space.dtype))


@pytest.mark.parametrize("seed", [*range(2, 8), 49, 50, 84, 134, 135, 149])
def test_random_ill_conditioned_problems_descend_to_the_minimum(seed):
    rng = np.random.default_rng(seed)
    problem = case(int(rng.integers(8, 40)), ["identity", "difference", "gradient"][seed % 3], seed)
    problem.A[:] *= np.logspace(0, -rng.uniform(0, 3), len(problem.A))[:, None]
    reg = type(problem.regularizer(False))(10 ** rng.uniform(-2, 1))
    kappas = {"auto": 10 ** rng.uniform(-3, 3), "inexact-lsqr": 10 ** rng.uniform(-3, 0)}
    for method, kappa in kappas.items():
        result = sg.sr3(
            problem.A,
            problem.b,
            reg,
            problem.operator(),
            method=method,
            kappa=kappa,
        )
        objectives = result.history["objective"]
        assert np.all(np.diff(objectives) <= 1e-12 * objectives[1:])
        assert excess(problem, reg, result) < 1e-3


@each_method
def test_automatic_kappa_makes_units_irrelevant(method):
    problem = case(30, "difference")
    plain = sg.sr3(problem.A, problem.b, sg.L1(0.5), problem.L, method=method)
    a, c, d = 2.0**10, 2.0**-7, 2.0**5
    scaled = sg.sr3(
        a * problem.A, c * problem.b, sg.L1(0.5 * a * c / d), d * problem.L, method=method
    )
    assert scaled.kappa == pytest.approx(plain.kappa * (a / d) ** 2)
    assert scaled.iterations == plain.iterations
    assert relative_error(scaled.x * a / c, plain.x) < 1e-9


@pytest.mark.parametrize("solver", [sg.sr3, sg.admm])
@pytest.mark.parametrize("baseline", [100, 1e6])
def test_a_baseline_changes_neither_kappa_nor_convergence(solver, baseline):
    signal = np.repeat([0, 1, 0.3, 0], 16) + 0.1 * np.random.default_rng(1).standard_normal(64)
    plain, raised = (
        solver(np.eye(64), signal + level, sg.L1(0.5), sg.Gradient(64)) for level in (0, baseline)
    )
    assert np.abs(raised.x - baseline - plain.x).max() < 0.1
    assert raised.history["objective"][-1] == pytest.approx(
        plain.history["objective"][-1], rel=0.15
    )


@pytest.mark.parametrize("solver", [sg.sr3, sg.admm])
@pytest.mark.parametrize("scale", [1e-8, 1e7])
def test_float32_copes_with_extreme_units(solver, scale):
    problem = case(30, "identity")
    A, b = ((scale * array).astype(np.float32) for array in (problem.A, problem.b))
    assert (
        relative_error(solver(A, b, sg.L1(scale**2)).x, solver(problem.A, problem.b, sg.L1(1)).x)
        < 1e-3
    )


def test_an_exact_fit_is_not_taken_for_the_sparsest_one():
    example = sg.problems.compressed_sensing()
    with pytest.warns(sg.ConvergenceWarning):
        sg.sr3(example.A, example.b, sg.L1(1e-9), max_iter=200)


@each_method
def test_lam_keeps_its_meaning_and_only_y_is_sparse(method):
    b = np.array([3.0, 0.2, -2.0])
    for kappa in (1.0, 10.0):
        result = sg.sr3(np.eye(3), b, sg.L1(0.5), kappa=kappa, method=method, tol=1e-9)
        np.testing.assert_allclose(result.x, [2.5, 0.2 / (1 + kappa), -1.5], atol=1e-8)
        assert result.y[1] == 0


@each_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_degenerate_problems_end_cleanly(method, dtype):
    problem = case(30, "identity")
    A, b = problem.A.astype(dtype), problem.b.astype(dtype)
    least, ridge = (np.linalg.solve(A.T @ A + k * np.eye(20), A.T @ problem.b) for k in (0, 3))
    for data, reg, x0, wanted in [
        (0 * b, sg.L1(1), None, 0 * least),
        (0 * b, sg.L1(1), least, 0 * least),
        (b, sg.L1(0), None, least),
        (b, sg.L1(0), 1e9 * least, least),
        (b, sg.L1Ball(1e3), least, least),
        (A @ least.astype(dtype), sg.L1Ball(1e3), None, least),
        (b, sg.L1(1e9), None, ridge),
        (b, sg.L1Ball(0), None, ridge),
    ]:
        result = sg.sr3(A, data, reg, kappa=3, x0=x0, method=method)
        assert result.converged
        np.testing.assert_allclose(result.x, wanted, atol=2e-3)
    assert not sg.sr3(0 * A, b, sg.L1(1), method=method).x.any()


@each_method
def test_running_out_of_iterations_warns_at_the_call(method):
    problem = case()
    with pytest.warns(sg.ConvergenceWarning, match="Raise max_iter") as caught:
        result = sg.sr3(problem.A, problem.b, sg.L1(1), method=method, max_iter=3)
    assert (result.converged, result.status, result.iterations) == (False, "max_iter", 3)
    assert caught[0].filename == __file__


@each_method
def test_a_callback_sees_each_step_and_can_stop_the_run(method):
    problem, states = case(), []

    def callback(state):
        states.append(state)
        return state.iteration == 3

    result = sg.sr3(problem.A, problem.b, sg.L1(1), method=method, callback=callback)
    assert (result.converged, result.status) == (False, "callback")
    assert [state.iteration for state in states] == [1, 2, 3]
    np.testing.assert_array_equal(states[-1].x, result.x)
    assert all(np.any(a.x != b.x) for a, b in itertools.pairwise(states))


def test_inexact_solves_take_fewer_krylov_steps_on_a_deconvolution():
    t = np.linspace(0, 1, 60)
    A, L = np.exp(-(((t[:, None] - t) / 0.1) ** 2)), sg.Gradient(60)
    exact, inexact = (
        sg.sr3(A, A @ (t > 0.4), sg.L1(0.1), L, kappa=10, method=m) for m in METHODS[1:]
    )
    assert inexact.inner_iterations < 0.7 * exact.inner_iterations


@pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")
def test_the_single_loop_reads_the_host_once_in_eight_steps(monkeypatch):
    problem, reads, totals = case(12), count_reads(monkeypatch), []
    with open_space("strict", "float64") as space:
        A, b = space.put(problem.A), space.put(problem.b)
        for steps in (8, 40):
            reads.clear()
            assert sg.sr3(A, b, sg.L1Ball(1), kappa=1e4, tol=0, max_iter=steps).iterations == steps
            totals.append(reads.total())
    assert totals[1] - totals[0] == 32 / 8
