import math

import numpy as np
import pytest
import spgl1

import sr3gpu as sg
from bench.workloads import counted
from sr3gpu import problems
from sr3gpu.pareto import fit_noise_level
from tests.support.cases import case
from tests.support.oracles import original_minimum, relative_error

SPGL1 = {"opt_tol": 1e-9, "bp_tol": 1e-10, "ls_tol": 1e-10, "dec_tol": 1e-9, "iter_lim": 10_000}


def test_the_unrelaxed_curve_is_spgl1s():
    example = problems.compressed_sensing(noise=0.05)
    taus = example.tau * np.array([0.1, 0.4, 0.7, 0.95])
    curve = sg.pareto_curve(example.A, example.b, taus=taus, kappa=math.inf, tol=1e-7)
    for tau, phi, lower, slope in zip(taus, curve.phi, curve.lower, curve.slope, strict=True):
        r = spgl1.spg_lasso(example.A, example.b, tau, **SPGL1)[1]
        assert (phi, lower) == pytest.approx([np.linalg.norm(r)] * 2, rel=1e-5)
        assert slope == pytest.approx(-np.abs(example.A.T @ r).max() / np.linalg.norm(r), rel=1e-4)


def test_the_relaxed_curve_lies_below_by_a_first_order_term():
    example, taus = problems.diagonal(), [1.0, 3.0, 5.0]
    exact = sg.pareto_curve(example.A, example.b, taus=taus, kappa=math.inf, tol=1e-10)
    gradients = [np.sum((example.A.T @ (example.b - example.A @ r.x)) ** 2) for r in exact.results]
    for kappa in (0.01, 1, 100, 1000):
        curve = sg.pareto_curve(example.A, example.b, taus=taus, kappa=kappa, tol=1e-10)
        assert np.all(curve.residual < curve.phi)
        assert np.all(curve.phi < exact.phi)
        np.testing.assert_allclose(curve.lower, curve.phi, rtol=1e-6)
        if kappa >= 100:
            np.testing.assert_allclose(
                kappa * (exact.phi**2 - curve.phi**2), gradients, rtol=2 / kappa
            )


@pytest.mark.parametrize("kappa", [5.0, math.inf])
def test_slope_and_lam_for_a_gradient(kappa):
    problem = case()
    curve = sg.pareto_curve(
        problem.A,
        problem.b,
        problem.operator(),
        [1.999, 2, 2.001],
        kappa=kappa,
        ball=sg.L21Ball,
        tol=1e-9,
    )
    assert curve.slope[1] == pytest.approx((curve.phi[2] - curve.phi[0]) / 0.002, rel=1e-4)
    if kappa == math.inf:
        penalised = original_minimum(problem.A, problem.b, sg.L21(curve.lam[1]), problem.L, 2)
        assert penalised == pytest.approx(curve.phi[1] ** 2 / 2 + 2 * curve.lam[1], rel=1e-6)


@pytest.mark.parametrize("kappa", [None, math.inf])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_corner_is_at_the_true_tau(kappa, noise):
    example = problems.compressed_sensing(60, 80, 5, noise=noise)
    corner = sg.pareto_curve(example.A, example.b, kappa=kappa).corner
    assert corner == pytest.approx(example.tau, rel=0.06)


def test_pure_noise_and_a_short_curve_have_no_corner():
    rng, example = np.random.default_rng(0), problems.compressed_sensing()
    assert sg.pareto_curve(rng.standard_normal((60, 8)), rng.standard_normal(60)).corner is None
    assert (
        sg.pareto_curve(example.A, example.b, taus=np.linspace(0, 0.8 * example.tau, 6)).corner
        is None
    )
    assert sg.pareto_curve(example.A, 0 * example.b).corner is None


def test_the_noise_level_gives_spgl1s_tau():
    example = problems.compressed_sensing(noise=0.05)
    tau, result = fit_noise_level(example.A, example.b, example.noise_norm, tol=1e-6)
    wanted = spgl1.spg_bpdn(example.A, example.b, example.noise_norm, **SPGL1)[0]
    assert tau == pytest.approx(np.abs(wanted).sum(), rel=1e-4)
    np.testing.assert_allclose(result.x, wanted, atol=1e-3)
    assert fit_noise_level(example.A, example.b, 1e9)[0] == 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_the_noise_level_takes_at_most_three_times_spgl1s_products(seed, noise):
    example = problems.compressed_sensing(300, 100, 10, noise=noise, seed=seed)
    (A, ours), sigma = counted(example.A), example.noise_norm
    x = fit_noise_level(A, example.b, sigma)[1].x
    theirs, _, _, info = spgl1.spg_bpdn(example.A, example.b, sigma)
    wanted = spgl1.spg_bpdn(example.A, example.b, sigma, **SPGL1)[0]
    assert ours.total() <= 3 * (info["nprodA"] + info["nprodAt"])
    assert np.linalg.norm(example.A @ x - example.b) == pytest.approx(sigma, rel=1e-3)
    assert relative_error(x, wanted) <= max(relative_error(theirs, wanted), 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_bounds_that_do_not_bite_leave_the_noise_levels_tau(seed):
    example = problems.compressed_sensing(80, 40, 6, noise=1e-4, seed=seed)
    found, wanted = (
        fit_noise_level(example.A, example.b, example.noise_norm, bounds=bounds)[0]
        for bounds in [(-3, 3), None]
    )
    assert found == pytest.approx(wanted, rel=1e-4)


def test_an_unreachable_noise_level_is_an_error():
    problem = case(30, "identity")
    with pytest.raises(ValueError, match="best fit"):
        fit_noise_level(problem.A, problem.b, 1e-3)


def test_curves_stay_in_the_datas_namespace(space):
    problem = case(30, "identity")
    curve = sg.pareto_curve(space.put(problem.A), space.put(problem.b), taus=[1, 2], kappa=5)
    assert space.holds(curve.results[1].x)
    np.testing.assert_allclose(
        curve.phi, sg.pareto_curve(problem.A, problem.b, taus=[1, 2], kappa=5).phi, rtol=1e-4
    )
