"""The Fourier-slice pair, against Joseph's."""

import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms
from sr3gpu.backends.cpu import fourier_slice
from sr3gpu.problems import shepp_logan
from tests.support.oracles import relative_error


@pytest.fixture
def uses(monkeypatch):
    """It is chosen wherever it is allowed, and each choice is noted."""
    chosen = []

    def pays(rays, slices):
        chosen.append(getattr(rays, "use_fourier_projector", False))
        return chosen[-1]

    monkeypatch.setattr(fourier_slice, "pays", pays)
    return chosen


@pytest.mark.parametrize("seed", range(12))
def test_it_is_near_josephs_and_has_an_exact_adjoint(uses, seed):
    rng, dtype = np.random.default_rng(seed), np.float32 if seed % 4 else np.float64
    (rows, columns, detectors), slices = rng.integers(90, 140, 3), [(), (2,), (3,)][seed % 3]
    angles = np.r_[0, np.pi / 4, np.pi / 2, rng.uniform(-3.2, 3.2, rng.integers(5, 120))]
    beam = sg.tomo.ParallelBeam(angles, detectors, detectors * rng.uniform(0.2, 0.8), spacing=0.3)
    grid = (*slices, rows, columns), 0.3 * rng.choice([0.6, 1, 1.7])
    exact, A = (
        sg.tomo.Projector(g, *grid) for g in (beam, beam.changed(use_fourier_projector=True))
    )
    picture = shepp_logan(140)[:rows, -columns:] + 0.2
    x = (picture * rng.uniform(0.5, 2, (*slices, 1, 1))).astype(dtype)
    assert relative_error(found := A @ x, exact @ x) < 3e-3
    assert (found.dtype, True in uses) == (dtype, True)

    x, y = (rng.standard_normal(shape).astype(dtype) for shape in (A.in_shape, A.out_shape))
    gap = np.vdot(A @ x, y) - np.vdot(x, A.T @ y)
    assert abs(gap) < 30 * np.finfo(dtype).eps * np.linalg.norm(A @ x) * np.linalg.norm(y)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "views", "noise"), [("foam", 300, 0.01), ("head", 40, 0.03)])
def test_a_solve_ends_within_a_hundredth_of_josephs_minimiser(uses, name, views, noise):
    sinogram, beam, _ = phantoms.scan(name, 256, views, noise)
    found = sg.tomo.reconstruct(sinogram, beam)
    assert uses[-1]
    uses.clear()
    best = sg.tomo.reconstruct(sinogram, beam, found.lam, tol=1e-3)
    assert not any(uses)
    in_view = np.hypot(*np.mgrid[-127.5:128, -127.5:128]) < 128  # where the default stop holds
    assert relative_error(found.x[in_view], best.x[in_view]) < 0.01


def test_a_lam_too_weak_to_hide_its_error_keeps_josephs(uses):
    sinogram, beam, _ = phantoms.scan("head", 64, 60, 0.02)
    sg.tomo.reconstruct(sinogram, beam, 0.1)
    assert not any(uses)
    sg.tomo.reconstruct(sinogram, beam, 5.0)
    assert uses[-1]


@pytest.mark.parametrize(("size", "views", "wanted"), [(2048, 1500, True), (1024, 20, False)])
def test_it_is_chosen_for_many_views(size, views, wanted):
    beam = sg.tomo.ParallelBeam(np.arange(views) * np.pi / views, size)
    grid = sg.tomo.Projector(beam).grid
    assert fourier_slice.pays(beam.changed(use_fourier_projector=True).rays(*grid)) == wanted
    assert not fourier_slice.pays(beam.rays(*grid))
