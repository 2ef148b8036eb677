import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu import plot, problems
from tests.support.oracles import relative_error

SMALL = [
    problems.spiky_deconvolution,
    problems.compressed_sensing,
    problems.tv_deconvolution,
    problems.diagonal,
    problems.gravity,
    problems.tomography,
]


@pytest.mark.parametrize("make", SMALL)
def test_noise_is_seeded_and_of_the_stated_size(make):
    clean, first, again, other = (
        make(24, noise=noise, seed=seed) for noise, seed in [(0, 1), (0.1, 1), (0.1, 1), (0.1, 2)]
    )
    np.testing.assert_array_equal(first.b, again.b)
    assert np.any(first.b != other.b)
    assert relative_error(first.b, clean.A @ clean.x_true) == pytest.approx(0.1)
    assert first.noise_norm == pytest.approx(np.linalg.norm(first.b - clean.b))


def test_gravity_is_the_midpoint_rule():
    example, s = problems.gravity(), (np.arange(512) + 0.5) / 512
    antiderivative = np.array([(t - s) / (0.25 * np.hypot(0.25, t - s)) for t in (0, 171 / 512, 1)])
    assert relative_error(example.b, [-2, 1, 1] @ antiderivative) < 1e-5
    assert example.tau == 1


def test_tomography_holds_exact_intersection_lengths():
    astra, example = pytest.importorskip("astra"), problems.tomography()
    assert example.A.shape == (3258, 16384)
    lengths = (example.A @ np.ones(128**2)).reshape(18, 181)
    for view in (0, 9):  # every ray runs along an edge, and is counted once
        assert sorted(lengths[view]) == [0] * 53 + [128] * 128
    beam = astra.create_proj_geom("parallel", 1.0, 181, np.deg2rad(np.arange(0, 180, 10)))
    theirs = astra.OpTomo(astra.create_projector("line", beam, astra.create_vol_geom(128, 128)))
    wanted, oblique = theirs.FP(example.x_true.reshape(128, 128)), np.arange(18) % 9 > 0
    assert relative_error(example.b.reshape(18, 181)[oblique], wanted[oblique]) < 1e-4


def test_plots_draw_the_data_that_they_are_given():
    example = problems.compressed_sensing()
    curve, result = sg.pareto_curve(example.A, example.b), sg.fista(example.A, example.b, sg.L1(1))
    for figure, wanted in [
        (plot.pareto({"relaxed": curve}, "residual"), curve.residual),
        (plot.convergence(result, "gap"), result.history["gap"]),
        (plot.spectra([3, 2, 1]), [3, 2, 1]),
        (plot.reconstructions({"x": result.x}), result.x),
    ]:
        np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), wanted)
    with pytest.raises(ValueError, match="quantity"):
        plot.convergence(result, "speed")
