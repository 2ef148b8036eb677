import numpy as np
import pytest

import sr3gpu as sg


@pytest.mark.parametrize("p", [0, 0.05, 0.5, 2 / 3, 0.999, 1, 1.001, 1.5, 1.99, 2])
def test_prox_is_at_least_as_good_as_a_grid_search(space, p):
    lam, step = 0.8, 0.6
    reg = sg.Lp(lam, p) if p else sg.L0(lam)
    v = np.r_[0, 1e-20, np.linspace(-3, 3, 120), 1e6].astype(space.dtype)
    found = reg.prox(space.put(v), step)
    assert space.holds(found)

    def penalty(y):
        return lam * np.abs(y) ** p * (y != 0)

    y, v = space.get(found).astype(float), v.astype(float)
    grid = np.linspace(0, 1, 20_001)[:, None] * v
    best = ((grid - v) ** 2 / 2 + step * penalty(grid)).min(axis=0)
    assert np.all((y - v) ** 2 / 2 + step * penalty(y) <= best * (1 + 1e3 * space.eps) + 1e-30)
    assert float(reg(found)) == pytest.approx(penalty(y).sum(), rel=1e-5)
    if p:
        moved = np.abs(y) > 1e-30
        derivative = step * lam * p * np.abs(y[moved]) ** (p - 1)
        np.testing.assert_allclose(
            np.abs(y[moved]) + derivative, np.abs(v[moved]), rtol=300 * space.eps
        )


def test_l0_thresholds_at_the_root_of_two_lam():
    np.testing.assert_array_equal(sg.L0(8).prox(np.array([3.9, -4.1, 7]), 1), [0, -4.1, 7])


@pytest.mark.parametrize("p", [0, -1, 2.1, np.nan])
def test_p_is_checked(p):
    with pytest.raises(ValueError, match="p must"):
        sg.Lp(1, p)


def test_l1_takes_a_weight_for_each_entry(space):
    reg, v = sg.L1(space.put([0, 1, 2])), space.put([[3, 3, -3], [-1, -1, 5]])
    np.testing.assert_array_equal(space.get(reg.prox(v, 0.5)), [[3, 2.5, -2], [-1, -0.5, 4]])
    assert float(reg(v)) == 20
    with pytest.raises(ValueError, match="lam has shape"):
        reg(space.put([1, 2]))
    with pytest.raises(ValueError, match="lam must not be negative"):
        sg.L1(space.put([1, -1]))
