"""Stacks of rows in memory, and the priors that go beyond a slice's total variation."""

import functools
import gc
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage

import sr3gpu as sg
from bench import phantoms
from bench.workloads import least_error
from tests.support import oracles
from tests.support.oracles import relative_error

ANGLES = np.linspace(0, np.pi, 9, endpoint=False)
BEAMS = {
    "parallel": sg.tomo.ParallelBeam(ANGLES, 13, 5.7),
    "fan": sg.tomo.FanBeam(2 * ANGLES, 13, 40, 60, spacing=1.5),
    "tilted": sg.tomo.ParallelBeam(ANGLES, 13, 5.7).changed(slope=0.2),
}
BOTH = {"across_slices": "on", "edges": "sharp"}
balls = functools.cache(phantoms.balls)


@pytest.mark.parametrize("beam", BEAMS)
def test_a_stack_is_its_rows(space, beam):
    geometry, rng = BEAMS[beam], np.random.default_rng(0)
    volume, stack = rng.random((3, 10, 12)), rng.random((9, 3, 13))
    rows = [sg.tomo.Projector(geometry.at_slice(k), (10, 12)) for k in range(3)]
    wanted = [
        np.stack([A @ volume[k] for k, A in enumerate(rows)], axis=1),
        np.stack([A.T @ stack[:, k] for k, A in enumerate(rows)]),
        np.stack([sg.tomo.fbp(stack[:, k], A.geometry, (10, 12)) for k, A in enumerate(rows)]),
    ]
    found = [
        sg.tomo.Projector(geometry, volume.shape) @ space.put(volume),
        sg.tomo.Projector(geometry, (10, 12)).T @ space.put(stack),
        sg.tomo.fbp(space.put(stack), geometry, (10, 12)),
    ]
    for ours, theirs in zip(found, wanted, strict=True):
        assert (space.holds(ours), ours.shape) == (True, theirs.shape)
        assert relative_error(space.get(ours), theirs) < 100 * space.eps


@pytest.mark.parametrize(
    ("options", "spacing"),
    [({}, np.inf), ({"across_slices": "on"}, 1), ({"across_slices": "on", "row_spacing": 3}, 2)],
)
def test_the_volume_is_cvxpys(options, spacing):
    geometry, shape = BEAMS["fan"], (3, 9, 9)
    A = sg.tomo.Projector(geometry, shape)
    rng = np.random.default_rng(0)
    stack = A @ (rng.random(shape) > 0.4) + 0.2 * rng.standard_normal(A.out_shape)
    x = cp.Variable(A.shape[1])
    scales = np.repeat([1 / spacing, 1, 1], x.size)
    gradient = cp.multiply(scales, oracles.gradient_matrix(shape) @ x)
    variation, _ = oracles.regularizer_terms(sg.L21(0.5), gradient, 3)
    oracles.minimum(cp.sum_squares(oracles.dense(A) @ x - stack.ravel()) / 2 + variation)
    exact = sg.tomo.reconstruct(stack, geometry, 0.5, 9, method="admm", tol=1e-6, **options)
    assert relative_error(exact.x, x.value) < 1e-4
    result = sg.tomo.reconstruct(stack, geometry, 0.5, 9, **options)
    assert (result.converged, result.across_slices, result.edges) == (True, bool(options), "plain")
    assert relative_error(result.x, x.value) < 0.02


def test_slices_that_stay_apart_are_what_they_would_be_alone():
    stack, geometry, _ = balls(16, 3, 9, 0.02)
    stack, high = stack * np.float32([[1000], [1], [0]]), np.array([900, 1, 1])[:, None, None]
    result = sg.tomo.reconstruct(stack, geometry, 0.3, bounds=(0, high))
    assert (result.converged, result.y.shape) == (True, (2, 3, 16, 16))
    for row in range(3):
        alone = sg.tomo.reconstruct(stack[:, row], geometry, 0.3, bounds=(0, high[row]))
        np.testing.assert_array_equal(result.x[row], alone.x)
    with pytest.raises(ValueError, match="row 2 has no weight"):
        sg.tomo.reconstruct(stack, geometry, 0.3, weights=stack != 0)


def test_every_namespace_takes_both_priors_alike(space):
    stack, geometry, _ = balls(8, 2, 3, 0.02)
    options = BOTH | {"lam": 0.2, "bounds": (0, None)}
    options["callback"] = lambda state: state.iteration == 12
    found = sg.tomo.reconstruct(space.put(stack), geometry, **options)
    wanted = sg.tomo.reconstruct(stack.astype(float), geometry, **options)
    assert (space.holds(found.x), found.iterations) == (True, wanted.iterations)
    assert relative_error(space.get(found.x), wanted.x) < 1e4 * space.eps


def test_sharp_edges_give_small_features_their_contrast_back():
    sinogram, geometry, truth = phantoms.scan("foam", 128, 60, 0.01)
    holes, count = scipy.ndimage.label(truth < 0.1)
    is_small = np.isin(holes, np.flatnonzero(np.bincount(holes.ravel(), minlength=count) < 20))
    seen, lost = [], {}
    for edges in ("plain", "sharp"):
        seen.clear()
        result = sg.tomo.reconstruct(sinogram, geometry, 15, edges=edges, callback=seen.append)
        lost[edges] = np.mean((result.x - truth)[is_small])
        assert (result.converged, result.edges) == (True, edges)
        steps = [0, *(state.iteration for state in seen)]
        assert steps == list(result.history["iteration"]) == list(range(result.iterations + 1))
    assert lost["sharp"] < 0.65 * lost["plain"]
    with pytest.warns(sg.ConvergenceWarning):
        assert not sg.tomo.reconstruct(sinogram, geometry, 15, edges="sharp", max_iter=4).converged


@pytest.mark.parametrize(
    ("size", "rows", "views", "noise", "most"),
    [(80, 8, 30, 0.04, 0.9), pytest.param(192, 12, 40, 0.02, 0.82, marks=pytest.mark.slow)],
)
def test_with_nothing_given_it_beats_any_slice_by_slice_tv(size, rows, views, noise, most):
    stack, geometry, truth = balls(size, rows, views, noise)
    solve = functools.partial(sg.tomo.reconstruct, stack, geometry)
    result = solve()
    best = least_error(lambda lam: relative_error(solve(lam).x, truth), result.lam_curve.lam)
    assert result.across_slices
    assert relative_error(result.x, truth) < most * best


@pytest.mark.parametrize(("grain", "noise"), [(1.5, 0.01), (1.5, 0.02), (6, 0.02)])
def test_an_object_with_no_edges_is_not_made_a_cartoon(grain, noise):
    stack, geometry, truth = phantoms.clouds(64, 6, 40, noise, grain)
    result = sg.tomo.reconstruct(stack, geometry)
    plain = sg.tomo.reconstruct(stack, geometry, result.lam_curve.lam)
    assert result.edges == "plain"
    assert relative_error(result.x, truth) < relative_error(plain.x, truth)


def test_a_texture_as_fine_as_the_pixels_is_no_worse_for_the_priors():
    stack, geometry, truth = phantoms.clouds(64, 6, 40, 0.01, 1.2)
    result = sg.tomo.reconstruct(stack, geometry)
    plain = sg.tomo.reconstruct(stack, geometry, result.lam_curve.lam)
    assert relative_error(result.x, truth) < relative_error(plain.x, truth)


def test_unrelated_slices_stay_apart():
    scans = [phantoms.balls(64, 1, 30, 0.02, seed) for seed in range(4)]
    stack = np.concatenate([scan.sinogram for scan in scans], axis=1)
    assert not sg.tomo.reconstruct(stack, scans[0].geometry).across_slices


def test_a_row_with_no_weight_is_bridged():
    stack, geometry, truth = balls(48, 7, 30, 0.03)
    whole = sg.tomo.reconstruct(stack, geometry, 2, **BOTH)
    weights = np.ones_like(stack)
    weights[:, 3] = 0
    stack = np.where(weights > 0, stack, np.nan)
    result = sg.tomo.reconstruct(stack, geometry, 2, weights=weights, **BOTH)
    assert result.converged
    for row in (2, 4):
        errors = [relative_error(x[row], truth[row]) for x in (result.x, whole.x)]
        assert errors[0] < 1.15 * errors[1]


def test_a_solve_leaves_nothing_for_the_garbage_collector():
    stack, geometry, truth = balls(48, 7, 30, 0.03)
    solve = functools.partial(sg.tomo.reconstruct, stack, geometry, 2, bounds=(0, None), **BOTH)
    solve()
    gc.disable()
    tracemalloc.start()
    try:
        solve()
        assert tracemalloc.get_traced_memory()[0] < truth.nbytes
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda stack: stack.swapaxes(0, 1), {}, "swap its first two axes"),
        (lambda stack: stack[:, :0], {}, r"should be \(3, 1, 8\)"),
        (np.copy, {"shape": (3, 8, 8)}, r"should be \(3, 3, 8\)"),
        (np.copy, {"across_slices": True}, "across_slices must be one of"),
        (np.copy, {"edges": "soft"}, "edges must be one of"),
        (np.copy, {"row_spacing": 0}, "row_spacing must be positive"),
        (np.copy, {"method": "fbp", "edges": "sharp"}, "uses none"),
    ],
)
def test_bad_stacks_and_options_are_named(change, options, message):
    stack, geometry, _ = balls(8, 2, 3, 0.02)
    with pytest.raises(ValueError, match=message):
        sg.tomo.reconstruct(change(stack), geometry, 1, **options)
