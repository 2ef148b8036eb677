"""The iteration for operators that offer a model: where it ends, and how few products it takes."""

import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms
from sr3gpu.backends.cpu import CpuBackend
from tests.support import oracles
from tests.support.oracles import relative_error
from tests.support.random_scans import distance_in_view, random_scan

SIZE, LAM, KAPPA = 14, 0.15, 40.0
HALF_TURN = np.linspace(0, np.pi, 21, endpoint=False)
PLAIN = sg.tomo.ParallelBeam(HALF_TURN, SIZE)
_draw = np.random.default_rng(0).random((len(HALF_TURN), SIZE))
VARIANTS = {
    "plain": (PLAIN, {}),
    "bounds": (PLAIN, {"bounds": (0, 0.6)}),
    "mask": (PLAIN, {"weights": 1.0 * (_draw > 0.2)}),
    "counts": (PLAIN, {"weights": np.exp(-5 * _draw), "bounds": (0, None)}),
    "padded": (sg.tomo.ParallelBeam(HALF_TURN, 9), {}),
    "off-centre": (sg.tomo.ParallelBeam(2 * HALF_TURN, 10, center=2.3), {}),
    "fan": (sg.tomo.FanBeam(2 * HALF_TURN, 18, 25, 35, center=8.1), {}),
    "few views": (sg.tomo.ParallelBeam(HALF_TURN[::7], SIZE), {}),
}
each_variant = pytest.mark.parametrize("variant", VARIANTS)


def problem(variant):
    geometry, options = VARIANTS[variant]
    A = sg.tomo.Projector(geometry, SIZE, 1.0)
    noise = 0.1 * np.random.default_rng(1).standard_normal(A.out_shape)
    return A, A @ sg.problems.shepp_logan(SIZE) + noise, options


@each_variant
@pytest.mark.parametrize("method", ["sr3", "admm"])
@pytest.mark.slow
def test_the_model_alone_reaches_cvxpys_minimum(variant, method, monkeypatch):
    monkeypatch.setattr("sr3gpu.solvers.algorithms.chambolle_pock._MOST_STEPS", np.inf)
    monkeypatch.setattr("sr3gpu.solvers.algorithms.chambolle_pock._SETTLED", -1)
    A, b, options = problem(variant)
    reg, L = sg.L21(LAM), sg.Gradient(A.in_shape)
    run = {"tol": 0, "callback": lambda state: state.iteration == 400, **options}
    flat = options | ({"weights": options["weights"].ravel()} if "weights" in options else {})
    dense = oracles.dense(A), b.ravel(), reg, oracles.gradient_matrix(A.in_shape)
    if method == "sr3":
        result = sg.sr3(A, b, reg, L, kappa=KAPPA, **run)
        found = oracles.relaxed_objective(*dense, KAPPA, result.x, result.y, 2, **flat)
        least = oracles.relaxed_minimum(*dense, KAPPA, 2, **flat)
    else:
        found = oracles.original_objective(*dense, sg.admm(A, b, reg, L, **run).x, 2, **flat)
        least = oracles.original_minimum(*dense, 2, **flat)
    assert found == pytest.approx(least, rel=2e-5)


@each_variant
def test_the_objective_never_rises(variant):
    A, b, options = problem(variant)
    result = sg.tomo.reconstruct(b, A.geometry, LAM, SIZE, 1.0, **options)
    objective = result.history["objective"]
    assert result.converged
    assert len(objective) == result.iterations + 1
    assert np.all(np.diff(objective) <= 1e-12 * objective[1:])


@pytest.mark.parametrize("reg", [sg.L1(0.3), sg.L2(0.3)], ids=["l1", "l2"])
@pytest.mark.parametrize("differences", [False, True])
def test_other_penalties_use_it_too(reg, differences):
    A, b, _ = problem("plain")
    L = sg.Gradient(A.in_shape) if differences else None
    matrix = oracles.gradient_matrix(A.in_shape) if differences else np.eye(SIZE**2)
    dense = oracles.dense(A), b.ravel(), reg, matrix, KAPPA
    result = sg.sr3(A, b, reg, L, kappa=KAPPA, tol=1e-5)
    found = oracles.relaxed_objective(*dense, result.x, result.y)
    assert found == pytest.approx(oracles.relaxed_minimum(*dense), rel=1e-6)


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 70), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_default_stop_is_near_the_minimiser(seeds):
    """The worst have a missing wedge and hardly any λ, so that little decides the minimiser."""
    distances = []
    for sinogram, geometry, options in map(random_scan, seeds):
        result = sg.tomo.reconstruct(sinogram, geometry, **options)
        tight = sg.tomo.reconstruct(sinogram, geometry, **options | {"x0": result.x}, tol=3e-4)
        assert result.converged
        distances.append(distance_in_view(result.x, tight.x, geometry, options["pixel_size"]))
    assert np.median(distances) < 0.01
    assert max(distances) < 0.03


def test_rays_of_little_weight_do_not_end_the_run_early():
    sinogram, geometry, _ = phantoms.scan("head", 96, 90, 0.01)
    weights = np.exp(-6 * sinogram / sinogram.max())
    found, wanted = (
        sg.tomo.reconstruct(sinogram, geometry, 0.05, weights=weights, tol=tol).x
        for tol in (None, 1e-3)
    )
    assert distance_in_view(found, wanted, geometry, 1) < 0.025


def test_a_start_that_is_far_off_costs_no_digits():
    sinogram, geometry, truth = phantoms.scan("head", 48, 40, 0.01)
    found, wanted = (
        sg.tomo.reconstruct(sinogram, geometry, 1, x0=x).x for x in (1e8 * truth, None)
    )
    assert relative_error(found, wanted) < 0.01


def test_many_views_take_a_few_pairs(monkeypatch):
    sinogram, geometry, _ = phantoms.scan("foam", 300, 270, 0.01)
    best, products = sg.tomo.reconstruct(sinogram, geometry, 35, tol=1e-3).x, []
    for name in ("projector", "backprojector"):

        def counted(backend, rays, original=getattr(CpuBackend, name)):  # noqa: B008
            apply = original(backend, rays)
            return lambda x, out: (products.append(rays.image_shape[0] / 300), apply(x, out))[1]

        monkeypatch.setattr(CpuBackend, name, counted)
    assert relative_error(sg.tomo.reconstruct(sinogram, geometry, 35).x, best) < 0.01
    assert sum(np.square(products)) / 2 < 8


def test_an_explicit_tol_bounds_the_imbalance_of_the_pulls():
    A, b, _ = problem("plain")
    result = sg.tomo.reconstruct(b, A.geometry, LAM, tol=1e-4)
    L = sg.Gradient(A.in_shape)
    prior_pull = L.T @ (result.kappa * (L @ result.x - result.y))
    assert relative_error(prior_pull, A.T @ (b - A @ result.x)) <= 1.01e-4
