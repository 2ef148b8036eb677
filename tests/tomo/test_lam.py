import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.tomo.coarse import Level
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
    level = Level(sg.tomo.Projector(geometry), space.put(sinogram), space.put(np.ones((6, 16))))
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
