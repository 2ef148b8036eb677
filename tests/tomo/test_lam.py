import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms
from bench.workloads import least_error
from sr3gpu.tomo.projection.data import ProjectionData
from tests.support.oracles import relative_error


def scan(views, noise, span=np.pi, size=64):
    """Data from a finer grid than the reconstruction's, and the truth."""
    fine = sg.problems.shepp_logan(2 * size).astype(np.float32)
    geometry = sg.tomo.ParallelBeam(np.arange(views) * span / views, size)
    clean = sg.tomo.Projector(geometry, 2 * size, 0.5) @ fine
    draw = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    return (
        clean + noise * clean.mean() * draw,
        geometry,
        fine.reshape(size, 2, size, 2).mean(axis=(1, 3)),
    )


@pytest.mark.parametrize(
    "case",
    [(16, 0.01), (120, 0.01), (60, 0.0), (60, 0.1), (40, 0.01, 2.0)],
    ids=["few", "many", "clean", "noisy", "limited"],
)
def test_the_choice_predicts_new_views_within_a_tenth_of_the_best(case):
    views, noise, *span = case
    sinogram, geometry, _ = scan(2 * views, noise, *span)
    seen, unseen = (sg.tomo.ParallelBeam(geometry.angles[start::2], 64) for start in (0, 1))

    def error(result):
        return relative_error(sg.tomo.Projector(unseen) @ result.x, sinogram[1::2])

    chosen = sg.tomo.reconstruct(sinogram[::2], seen)
    sweep = [
        sg.tomo.reconstruct(sinogram[::2], seen, chosen.lam * 2.0**k) for k in (-4, -2, -1, 1, 2, 4)
    ]
    assert error(chosen) <= 1.1 * min(map(error, sweep))


@pytest.mark.parametrize(
    ("name", "size", "views", "noise"),
    [
        ("foam", 128, 12, 0.01),
        ("foam", 128, 200, 0.05),
        ("head", 128, 30, 0.003),
        ("head", 128, 300, 0.003),
        pytest.param("foam", 512, 400, 0.005, marks=pytest.mark.slow),
        pytest.param("head", 512, 400, 0.005, marks=pytest.mark.slow),
    ],
)
def test_the_image_is_within_a_tenth_of_the_best_of_a_sweep(name, size, views, noise):
    sinogram, geometry, truth = phantoms.scan(name, size, views, noise)

    def error_at(lam):
        return relative_error(sg.tomo.reconstruct(sinogram, geometry, lam).x, truth)

    chosen = sg.tomo.reconstruct(sinogram, geometry)
    assert relative_error(chosen.x, truth) <= 1.1 * least_error(error_at, chosen.lam)


def test_rings_raise_lam_but_do_not_blur_the_image():
    sinogram, geometry, _ = phantoms.scan("foam", 160, 120, 0.01)
    offsets = 0.03 * sinogram.mean() * np.random.default_rng(0).standard_normal(160, np.float32)
    curve = sg.tomo.reconstruct(sinogram + offsets, geometry).lam_curve
    assert 1 < curve.lam / curve.lams[np.argmin(curve.errors)] < 4


def test_the_choice_follows_the_lengths_and_the_weights():
    sinogram, geometry, _ = scan(60, 0.03)
    plain = sg.tomo.reconstruct(sinogram, geometry)
    in_metres = sg.tomo.ParallelBeam(geometry.angles, 64, spacing=1e-3)
    assert sg.tomo.reconstruct(sinogram, in_metres).lam == pytest.approx(1e-3 * plain.lam, rel=0.02)
    weighted = sg.tomo.reconstruct(sinogram, geometry, weights=np.full_like(sinogram, 50))
    assert weighted.lam == pytest.approx(50 * plain.lam, rel=0.05)


def test_masked_data_does_not_sway_the_choice():
    sinogram, geometry, _ = scan(60, 0.03)
    plain = sg.tomo.reconstruct(sinogram, geometry)
    weights = np.random.default_rng(0).random(sinogram.shape) > 0.03
    weights[7] = weights[:, 20] = False
    masked = sg.tomo.reconstruct(np.where(weights, sinogram, np.nan), geometry, weights=weights)
    assert masked.lam == pytest.approx(plain.lam, rel=0.25)


def test_the_image_is_that_of_the_chosen_lam_within_bounds_that_vary():
    sinogram, geometry, truth = scan(40, 0.03)
    bounds = 0, np.where(truth > 0, 1, 0).astype(np.float32)
    chosen = sg.tomo.reconstruct(sinogram, geometry, bounds=bounds)
    given = sg.tomo.reconstruct(sinogram, geometry, chosen.lam, bounds=bounds, tol=1e-3)
    assert relative_error(chosen.x, given.x) < 0.01


@pytest.mark.parametrize(("views", "detectors"), [(3, 1), (3, 3), (4, 9)])
def test_the_smallest_scans_get_a_lam(views, detectors):
    geometry = sg.tomo.ParallelBeam(np.arange(views), detectors)
    sinogram = 1 + np.random.default_rng(0).random((views, detectors))
    assert 0 < sg.tomo.reconstruct(sinogram, geometry).lam < np.inf


@pytest.mark.parametrize("rule", ["auto", "pareto"])
def test_the_choice_follows_the_units(rule):
    sinogram, geometry, truth = scan(30, 0.03)
    plain, scaled = (sg.tomo.reconstruct(factor * sinogram, geometry, rule) for factor in (1, 1000))
    assert scaled.lam == pytest.approx(1000 * plain.lam, rel=0.02)
    assert relative_error(scaled.x / 1000, plain.x) < 0.01
    assert plain.lam_curve.lams[0] <= plain.lam <= plain.lam_curve.lams[-1]
    assert relative_error(plain.x, truth) < relative_error(sg.tomo.fbp(sinogram, geometry), truth)


def test_coarse_levels_keep_the_namespace_and_the_line_integrals(space):
    sinogram, geometry, _ = scan(6, 0.0, size=16)
    level = ProjectionData(
        sg.tomo.Projector(geometry), space.put(sinogram), space.put(np.ones((6, 16)))
    )
    coarse = level.halved().views(np.array([1, 4]))
    assert space.holds(coarse.sinogram)
    assert (coarse.projector.in_shape, coarse.projector.geometry.center) == ((8, 8), 3.5)
    np.testing.assert_allclose(
        space.get(coarse.sinogram), sinogram[[1, 4]].reshape(2, 8, 2).mean(2), atol=1e-5
    )


def test_an_empty_sinogram_gives_an_empty_image():
    assert not sg.tomo.reconstruct(
        np.zeros((10, 16)), sg.tomo.ParallelBeam(np.arange(10) / 3, 16)
    ).x.any()
