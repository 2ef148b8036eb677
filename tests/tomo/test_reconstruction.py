import cvxpy as cp
import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.problems import shepp_logan
from tests.support import oracles
from tests.support.oracles import relative_error


def noisy_scan(size, views, noise=0.01):
    geometry = sg.tomo.ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), size)
    clean = sg.tomo.Projector(geometry) @ shepp_logan(size)
    spread = noise * np.sqrt(np.mean(clean**2))
    return clean + spread * np.random.default_rng(0).standard_normal(clean.shape), geometry


def test_the_picture_is_that_of_unrelaxed_isotropic_tv():
    sinogram, geometry = noisy_scan(24, 12)
    A, x = oracles.dense(sg.tomo.Projector(geometry)), cp.Variable(24 * 24)
    variation, _ = oracles.regularizer_terms(sg.L21(0.1), oracles.gradient_matrix((24, 24)) @ x, 2)
    oracles.minimum(cp.sum_squares(A @ x - sinogram.ravel()) / 2 + variation)
    result = sg.tomo.reconstruct(sinogram, geometry, 0.1)
    assert (result.converged, result.lam, result.x.shape) == (True, 0.1, (24, 24))
    assert relative_error(result.x, x.value) < 0.015


def test_every_namespace_reconstructs_alike(space):
    sinogram, geometry = noisy_scan(10, 3)
    options = {"lam": 0.1, "callback": lambda state: state.iteration == 6}
    found = sg.tomo.reconstruct(space.put(sinogram), geometry, **options)
    assert space.holds(found.x)
    wanted = sg.tomo.reconstruct(sinogram, geometry, **options)
    assert relative_error(space.get(found.x), wanted.x) < 1e4 * space.eps


@pytest.mark.parametrize("method", ["sr3", "fbp"])
def test_masked_data_leaves_no_trace(method):
    sinogram, geometry = noisy_scan(48, 60)
    wanted = sg.tomo.reconstruct(sinogram, geometry, 0.3, method=method).x
    weights = np.random.default_rng(0).random(sinogram.shape) > 0.01
    sinogram[~weights] = np.nan
    found = sg.tomo.reconstruct(sinogram, geometry, 0.3, method=method, weights=weights).x
    assert relative_error(found, wanted) < 0.05


def test_bad_sinograms_are_named():
    sinogram, geometry = noisy_scan(16, 5)
    with pytest.raises(ValueError, match="transpose it"):
        sg.tomo.reconstruct(sinogram.T, geometry, 1)
    with pytest.raises(ValueError, match="sinogram must be finite"):
        sg.tomo.reconstruct(sinogram * np.nan, geometry, 1)
    with pytest.raises(ValueError, match="lam must not be negative"):
        sg.tomo.reconstruct(sinogram, geometry, -1)
