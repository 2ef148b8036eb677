import numpy as np
import pytest
import scipy.sparse.linalg

import sr3gpu as sg
from sr3gpu.solvers.problem.arguments import least_squares
from sr3gpu.solvers.steps.lsqr import Lsqr
from tests.support.cases import case
from tests.support.oracles import relative_error
from tests.support.reads import count_reads
from tests.support.spaces import open_space


@pytest.mark.parametrize("rows", [40, 12])
@pytest.mark.parametrize("damp", [0.0, 1.5])
def test_iterates_and_solution_are_scipys(space, rows, damp):
    problem, seen = case(rows), {}
    A, b = space.put(problem.A), space.put(problem.b)
    result = sg.lsqr(A, b, damp=damp, tol=1e-12, callback=lambda s: seen.update({s.iteration: s.x}))
    assert result.converged
    assert space.holds(result.x)
    assert result.iterations <= 30
    for steps, x in [(1, seen[1]), (5, seen[5]), (99, result.x)]:
        wanted = scipy.sparse.linalg.lsqr(problem.A, problem.b, damp, 0, 0, 0, steps)[0]
        assert relative_error(space.get(x), wanted) < 1e4 * space.eps + 1e-10
    np.testing.assert_array_equal(space.get(b), problem.b.astype(space.dtype))


def test_a_warm_start_saves_steps_and_leaves_the_damped_solution(space):
    problem = case(40)
    wanted = np.linalg.solve(problem.A.T @ problem.A + 4 * np.eye(20), problem.A.T @ problem.b)
    A, b, x0 = space.put(problem.A), space.put(problem.b), space.put(1.001 * wanted)
    cold, warm = (sg.lsqr(A, b, damp=2, x0=start, tol=1e-5) for start in (None, x0))
    assert warm.iterations < cold.iterations
    assert relative_error(space.get(warm.x), wanted) < 1e-4
    np.testing.assert_array_equal(space.get(x0), (1.001 * wanted).astype(space.dtype))


def test_a_preconditioner_undoes_bad_scaling(space):
    problem, scales = case(60), np.logspace(0, 3, 20)
    A, M = space.put(problem.A * scales), space.put(np.diag(scales**-2))
    result = sg.lsqr(A, space.put(problem.b), preconditioner=M, tol=1e-6)
    assert result.iterations <= 20
    assert (
        relative_error(space.get(result.x) * scales, np.linalg.lstsq(problem.A, problem.b)[0])
        < 1e-4
    )


@pytest.mark.parametrize(
    ("A", "b", "x0", "wanted"),
    [
        (np.eye(3), [0, 0, 0], None, [0, 0, 0]),
        (np.eye(3), [0, 0, 0], [1, 2, 3], [0, 0, 0]),
        (np.eye(3), [1, 2, 3], [1, 2, 3], [1, 2, 3]),
        (2 * np.eye(3), [2, 0, 0], None, [1, 0, 0]),
        (np.zeros((3, 3)), [1, 2, 3], None, [0, 0, 0]),
        (np.diag([1, 1, 0]), [0, 0, 3], None, [0, 0, 0]),
        (np.ones((3, 3)), [1, 2, 6], None, [1, 1, 1]),
    ],
)
def test_breakdown_ends_cleanly(space, A, b, x0, wanted):
    result = sg.lsqr(space.put(A), space.put(b), x0=x0 and space.put(x0), tol=0)
    assert result.converged
    np.testing.assert_allclose(space.get(result.x), wanted, atol=1e-5)


def test_stepping_far_past_convergence_is_harmless(tuned_space):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((12, 3)) @ rng.standard_normal((3, 9)), rng.standard_normal(12)
    problem = least_squares(tuned_space.put(A), tuned_space.put(b), None)
    run = Lsqr(problem.A)
    run.start(
        *problem.start_from(None), problem.b_norm, problem.backend.scalar(8 * tuned_space.eps)
    )
    for _ in range(100):
        run.step()
    assert relative_error(tuned_space.get(run.x), np.linalg.pinv(A, 1e-8) @ b) < 1e-4


@pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")
def test_the_host_looks_once_in_eight_steps(monkeypatch):
    reads, totals = count_reads(monkeypatch), []
    with open_space("strict", "float64") as space:
        A, b = space.put(np.diag(np.logspace(0, -6, 200))), space.put(np.ones(200))
        for steps in (16, 80):
            reads.clear()
            assert sg.lsqr(A, b, max_iter=steps).iterations == steps
            totals.append(reads.total())
    assert totals[1] - totals[0] == 64 / 8


@pytest.mark.parametrize("far", [1, 1e4])
def test_the_solution_nearest_a_far_start_is_found(space, far):
    x0 = space.put([9 + far, 9 - far])
    result = sg.lsqr(space.put([[1, -1]]), space.put([0.01]), x0=x0)
    assert result.converged
    np.testing.assert_allclose(space.get(result.x), [9.005, 8.995], atol=20 * space.eps * (far + 9))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_far_start_costs_no_digits(dtype):
    problem = case(40)
    wanted, x0 = np.linalg.lstsq(problem.A, problem.b)[0], np.full(20, 1e10, dtype)
    result = sg.lsqr(problem.A.astype(dtype), problem.b.astype(dtype), x0=x0, tol=0)
    assert relative_error(result.x, wanted) < 1000 * np.finfo(dtype).eps


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("scales", [np.r_[1e8, np.ones(299)], np.logspace(-3, 3, 300)])
def test_uneven_columns_neither_fool_nor_stall_it(scales, opaque):
    rng = np.random.default_rng(0)
    Z, b = rng.standard_normal((600, 300)), rng.standard_normal(600)
    A = (Z * scales).astype(np.float32)
    A = scipy.sparse.linalg.aslinearoperator(A) if opaque else A
    result = sg.lsqr(A, b.astype(np.float32))
    assert result.converged
    assert result.iterations < 1000
    assert relative_error(result.x * scales, np.linalg.lstsq(Z, b)[0]) < 1e-4
