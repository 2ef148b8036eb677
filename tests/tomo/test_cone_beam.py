"""Cones in memory, against a phantom's exact line integrals."""

import functools
import tracemalloc

import numpy as np
import pytest

from bench.cone_phantom import Phantom, circle, noisy
from sr3gpu import tomo
from sr3gpu.solvers.driver import Driver
from sr3gpu.tomo.projection import multilevel
from tests.support.oracles import relative_error
from tests.support.orbits import GENERAL, UPRIGHT, orbit

N = 40
CUBE = (N, N, N)
BALLS = Phantom.random(0.4 * N, 0.3 * N, 10)
TRUTH, MIDDLE = BALLS.volume(CUBE), slice(N // 2 - 6, N // 2 + 6)


@functools.cache
def scan(kind, views=48):
    beam = orbit(kind, views, N, N)
    return BALLS.integrals(beam), beam


@pytest.mark.parametrize("kind", UPRIGHT + GENERAL)
def test_projections_are_near_the_exact_integrals(kind):
    phantom, beam = Phantom.random(25, 20, 12), orbit(kind, 7, 64, 64)
    found = tomo.Projector(beam, (64, 64, 64), 1) @ phantom.volume((64, 64, 64))
    assert relative_error(found, phantom.integrals(beam)) < 0.02


@pytest.mark.parametrize("voxel", [0.6, 1.7])
def test_voxels_may_have_any_size(voxel):
    phantom, beam, shape = Phantom.random(25, 20, 12), circle(64, 5), (round(64 / voxel),) * 3
    found = tomo.Projector(beam, shape, voxel) @ phantom.volume(shape, voxel)
    assert relative_error(found, phantom.integrals(beam)) < 0.02 * max(voxel, 1)


def test_the_middle_row_is_the_fan():
    rng = np.random.default_rng(0)
    angles, options = rng.uniform(0, 6, 9), {"center": 14.2, "spacing": 1.7}
    image, shifts = rng.random((20, 24)), rng.normal(size=9)
    fan = tomo.FanBeam(angles, 31, 60, 95, **options, shifts=shifts)
    cone = tomo.ConeBeam(angles, (7, 31), 60, 95, **options, shifts=shifts)
    found = tomo.Projector(cone, (9, 20, 24)) @ np.tile(image, (9, 1, 1))
    np.testing.assert_allclose(found[:, 3], tomo.Projector(fan, (20, 24)) @ image, atol=1e-10)


@pytest.mark.parametrize(
    ("degrees", "columns", "center"), [(360, N, None), (205, N, None), (360, 26, 5.3)]
)
def test_fdk_takes_short_scans_and_offset_detectors(degrees, columns, center):
    angles = np.radians(np.linspace(0, degrees, 120, endpoint=False))
    beam = tomo.ConeBeam(angles, (N, columns), 130, 260, center, 2)
    found = tomo.fbp(BALLS.integrals(beam), beam, CUBE)[MIDDLE]
    inside = np.hypot(*np.indices((N, N)) - (N - 1) / 2) < 0.48 * N
    assert relative_error(found * inside, TRUTH[MIDDLE]) < 0.08
    assert np.median(found[TRUTH[MIDDLE] == 1]) == pytest.approx(1, abs=0.015)


def test_fdk_knows_a_circle_from_its_vectors_and_refuses_other_orbits():
    data, beam = scan("circle")
    vectors = tomo.VectorGeometry(beam.vectors.round(5), (N, N))
    assert relative_error(tomo.fbp(data, vectors), tomo.fbp(data, beam)) < 1e-3
    for kind in ("helix", "laminography"):
        with pytest.raises(ValueError, match="method='sr3'"):
            tomo.fbp(*scan(kind))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["circle", "shifted", "helix", "rolled", "tumbling"])
def test_every_orbit_is_reconstructed(kind):
    data, beam = scan(kind, 120 if kind == "helix" else 48)
    found = tomo.reconstruct(noisy(data, 0.01), beam, 2, CUBE, 1)
    assert found.converged
    assert found.across_slices
    assert relative_error(found.x, TRUTH) < 0.08


def test_the_automatic_lam_is_near_the_best():
    data, beam = scan("circle")
    found = tomo.reconstruct(data := noisy(data, 0.04), beam)
    sweep = [tomo.reconstruct(data, beam, lam).x for lam in (1, 2, 4, 8, 16)]
    assert relative_error(found.x, TRUTH) < 1.15 * min(relative_error(x, TRUTH) for x in sweep)


def test_a_tall_object_has_its_end_slices_right():
    rod, beam = Phantom.random(0.4 * N, N, 20), circle(N, 48, 12)
    shapes, truth = set(), rod.volume(CUBE)
    found = tomo.reconstruct(
        rod.integrals(beam),
        beam,
        1,
        bounds=(0 * truth, 3),
        callback=lambda s: shapes.add(s.x.shape),
    )
    assert shapes == {found.x.shape} == {CUBE}
    assert max(relative_error(found.x[k], truth[k]) for k in (0, 1, 2, -3, -2, -1)) < 0.15


def test_masked_values_do_not_matter():
    data, beam = scan("circle")
    weights = (np.random.default_rng(0).random(data.shape) > 0.1).astype(np.float32)
    found = tomo.reconstruct(np.where(weights, data, np.nan), beam, 1, weights=weights)
    assert relative_error(found.x, TRUTH) < 0.08


@pytest.mark.parametrize(("size", "views"), [(24, 30), (25, 9)])
def test_a_start_from_coarser_grids_leads_to_the_same_minimiser(monkeypatch, size, views):
    beam = circle(size, views)
    data = Phantom.random(0.4 * size, 0.3 * size, 5).integrals(beam)
    wanted = tomo.reconstruct(data, beam, 1, tol=1e-4).x
    monkeypatch.setattr(multilevel, "_NARROWEST", 12)
    assert relative_error(tomo.reconstruct(data, beam, 1).x, wanted) < 0.02
    first = []
    tomo.reconstruct(data, beam, 1, callback=lambda state: first.append(state.x.copy()) or True)
    assert relative_error(first[0], wanted) < relative_error(tomo.fbp(data, beam), wanted) / 1.25


@pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")
@pytest.mark.slow
def test_every_namespace_gives_the_same_volume(space, monkeypatch):
    monkeypatch.setattr(multilevel, "_NARROWEST", 8)
    monkeypatch.setattr(
        "sr3gpu.tomo.reconstructor._COARSE", Driver("start", 0.01, 2, warns=False, by_distance=True)
    )
    beam = circle(8, 6)
    data = Phantom.random(3, 2, 1).integrals(beam).astype(space.dtype)
    for solve in (tomo.fbp, lambda *args: tomo.reconstruct(*args, 0.1, max_iter=2).x):
        found = solve(space.put(data), beam)
        assert space.holds(found)
        assert relative_error(space.get(found), solve(data, beam)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("views", [12, 200])
def test_a_solve_takes_at_most_20_volumes_and_8_stacks(views):
    beam = circle(128, views)
    data = noisy(Phantom.random(50, 40, 5).integrals(beam, 1), 0.02)
    options = {"bounds": (0, None), "edges": "sharp", "weights": np.ones_like(data) / 2}
    tomo.reconstruct(data, beam, views / 4, **options)  # compiles
    tracemalloc.start()
    tomo.reconstruct(data, beam, views / 4, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 4 * 128**3 + 8 * data.nbytes


ANGLES, VECTORS = np.arange(5.0), circle(8, 5).vectors
STACK, CONE = np.ones((5, 8, 8)), circle(8, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tomo.ConeBeam(ANGLES, 8, 50, 100), r"\(rows, columns\)"),
        (lambda: tomo.ConeBeam(ANGLES, (8, 8), 100, 50), "source_detector"),
        (lambda: tomo.ConeBeam(ANGLES, (8, 8), 50, 100, center_row=np.nan), "center_row"),
        (lambda: tomo.ConeBeam(ANGLES, (8, 8), 50, 100, row_spacing=0), "row_spacing"),
        (lambda: tomo.ConeBeam(ANGLES, (8, 8), 50, 100, shifts=np.ones((5, 3))), "shifts"),
        (lambda: tomo.VectorGeometry(VECTORS.T, (8, 8)), r"\(views, 12\)"),
        (lambda: tomo.VectorGeometry(VECTORS * np.nan, (8, 8)), "vectors"),
        (lambda: tomo.VectorGeometry(VECTORS * (np.arange(12) < 9), (8, 8)), "three ways"),
        (lambda: tomo.Projector(CONE, (8, 80, 80)), "reach the source"),
        (lambda: tomo.reconstruct(STACK[:, :7], CONE, 1), "should be"),
        (lambda: tomo.reconstruct(STACK[:, 0], CONE, 1), "should be"),
        (lambda: tomo.reconstruct(STACK, CONE, 1, row_spacing=2), "its own"),
        (lambda: tomo.find_center(STACK[:, 0], CONE), "one row"),
        (lambda: tomo.correct(STACK[:, 0], CONE), "one row"),
        (lambda: tomo.align(STACK[:, 0], CONE), "one row"),
        (lambda: tomo.check_fit(STACK[0], STACK[:, 0], CONE), "one row"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
