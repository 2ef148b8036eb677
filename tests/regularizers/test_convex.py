from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.backends import backend_for
from tests.support.oracles import minimum, regularizer_terms

CONVEX = [
    sg.L1(0.7),
    sg.L21(0.7),
    sg.L1Ball(3.0),
    sg.L21Ball(3.0),
    sg.L2Ball(3.0),
    sg.L2(0.7),
    sg.Lp(0.7, 1.5),
]


@pytest.mark.parametrize("reg", CONVEX, ids=repr)
def test_prox_and_value_agree_with_cvxpy(space, reg):
    v, y = np.random.default_rng(0).standard_normal((2, 3, 4)), cp.Variable(24)
    penalty, constraints = regularizer_terms(reg, y, groups=2)
    minimum(cp.sum_squares(y - v.ravel()) / 2 + 1.3 * penalty, constraints)
    given = space.put(v)
    found = reg.prox(given, 1.3)
    assert space.holds(found)
    np.testing.assert_allclose(space.get(found).ravel(), y.value, atol=2e-5)
    assert float(reg(found)) == pytest.approx(getattr(penalty, "value", 0), rel=1e-4)
    np.testing.assert_array_equal(space.get(given), v.astype(space.dtype))


def exact_projection(v, tau):
    sizes, total, threshold = sorted(map(Fraction, np.abs(v).tolist()), reverse=True), 0, 0
    for rank, size in enumerate(sizes, 1):
        total += size
        threshold = max(threshold, (total - Fraction(tau)) / rank)
    return np.sign(v) * [float(max(Fraction(size) - threshold, 0)) for size in np.abs(v).tolist()]


RNG = np.random.default_rng(0)
HARD_BALLS = {
    "ties": (np.tile([2.0, -2.0, 1.0], 400), 5.0),
    "all equal, tiny radius": (np.ones(1001), 1e-9),
    "one huge entry": (np.r_[1e18, RNG.standard_normal(300)], 1.0),
    "huge ties": ([1e18, -1e18, 1e18, 5], 1.0),
    "neighbouring floats": (np.r_[2.0**24 + 2, np.full(1000, 2.0**24)], 1.5),
    "geometric": (1.5 ** np.arange(-60.0, 60), 1e-3),
    "one entry": ([-3.0], 2.0),
    "zero radius": (RNG.standard_normal(33), 0.0),
    "zeros": (np.zeros(31), 1.0),
    "barely outside": (np.r_[np.zeros(200), np.ones(57)], 56.999),
    "heavy tails": (RNG.standard_cauchy(2000), 40.0),
}


@pytest.mark.parametrize("name", HARD_BALLS)
def test_ball_projection_is_exact(space, name):
    v, tau = HARD_BALLS[name]
    v = np.asarray(v, space.dtype)
    wanted = exact_projection(v, tau)
    for ball, given in [(sg.L1Ball(tau), v), (sg.L21Ball(tau), v[None])]:
        found = space.get(ball.prox(space.put(given), 1.0)).ravel()
        assert np.abs(found - wanted).sum() <= 32 * space.eps * tau


@pytest.mark.parametrize("ball", [sg.L1Ball(100.0), sg.L21Ball(100.0)], ids=repr)
def test_interior_points_come_back_unchanged(space, ball):
    v = space.put(np.random.default_rng(0).standard_normal((2, 17)))
    np.testing.assert_array_equal(space.get(ball.prox(v, 1.0)), space.get(v))
    assert (float(ball(v)), float(ball(v * 1000))) == (0, np.inf)


def test_the_warm_start_never_changes_the_projection(tuned_space):
    rng, backend = np.random.default_rng(2), backend_for(tuned_space.put([0]))
    prox = sg.L1Ball(3.0).bound_to(backend, (65,)).prox
    for scale in 10 ** rng.uniform(-3, 8, 25):
        v = (scale * rng.standard_normal(65).round(1)).astype(tuned_space.dtype)
        found = tuned_space.get(prox(tuned_space.put(v), 1.0, backend.empty((65,))))
        assert np.abs(found - exact_projection(v, 3.0)).sum() <= 100 * tuned_space.eps


@pytest.mark.parametrize("spike", [0, 1e7])
def test_long_vectors_land_on_the_ball(spike):
    v = np.random.default_rng(0).standard_normal(1_000_000, np.float32)
    v[12_345] += spike
    tau = 1e4 + spike
    y = sg.L1Ball(tau).prox(v, 1.0)
    assert np.abs(y).sum(dtype=np.float64) == pytest.approx(tau, rel=1e-6)
    shrinkage = np.abs(v - y)[(y != 0) & (np.abs(v) < 10)]
    assert np.ptp(shrinkage) < 1e-6
    assert np.abs(v[y == 0]).max() <= shrinkage.max()


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("reg", CONVEX, ids=repr)
def test_nan_is_not_hidden(space, reg):
    assert np.isnan(space.get(reg.prox(space.put([[1, np.nan, 9]]), 1.0))[0, 1])


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
@pytest.mark.parametrize(
    ("kind", "name"), [(sg.L1, "lam"), (sg.L21, "lam"), (sg.L1Ball, "tau"), (sg.L21Ball, "tau")]
)
def test_bad_parameters_are_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(value)


@pytest.mark.parametrize("reg", [sg.L21(1), sg.L21Ball(1)], ids=repr)
def test_a_flat_y_that_would_be_one_group_gets_a_warning(reg):
    with pytest.warns(UserWarning, match=r"shape \(3,\) is one group") as caught:
        sg.sr3(np.eye(4), np.arange(4.0), reg, np.diff(np.eye(4), axis=0))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("reg", CONVEX, ids=repr)
def test_the_prox_in_other_units_agrees_with_cvxpy(space, reg):
    rng, backend, y = np.random.default_rng(1), backend_for(space.put([0])), cp.Variable(24)
    v, wanted = 3 * rng.standard_normal((2, 12)), 2.0 ** rng.integers(-4, 5, (2, 12))
    units, rescaled = reg.bound_to(backend, v.shape).in_units(space.put(wanted))
    penalty, constraints = regularizer_terms(reg, y / space.get(units).ravel(), groups=2)
    minimum(cp.sum_squares(y - v.ravel()) / 2 + 1.3 * penalty, constraints)
    found = rescaled.prox(space.put(v), 1.3, backend.empty(v.shape))
    np.testing.assert_allclose(space.get(found).ravel(), y.value, atol=1e-4)
    assert float(rescaled.value(found)) == pytest.approx(getattr(penalty, "value", 0), rel=1e-4)
