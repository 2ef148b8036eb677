"""The tuned cone-beam pairs against the reference, and the reference against its adjoint."""

import numpy as np
import pytest

from sr3gpu.backends import Backend, backend_for
from sr3gpu.backends.cpu import cone_beam, joseph
from sr3gpu.backends.cpu.lanes import LANES
from sr3gpu.tomo.geometry import Grid
from tests.support.orbits import GENERAL, UPRIGHT, orbit

# The volume, the detector and the voxels' size.
SIZES = [((9, 13, 11), (11, 14), 1.0), ((19, 17, 21), (5, 7), 0.27), ((3, 4, 5), (21, 19), 3.1)]


def products(backend, rays, x, y):
    return (
        backend.projector(rays)(x, backend.empty(y.shape)),
        backend.backprojector(rays)(y, backend.empty(x.shape)),
    )


def case(kind, shape, detector, voxel, views=5, interpolating=False):
    rays = orbit(kind, views, *detector).rays(Grid(shape, voxel), interpolating)
    rng = np.random.default_rng(0)
    return rays, rng.standard_normal(shape), rng.standard_normal(rays.sinogram_shape)


def assert_matches(space, rays, x, y, parts=slice(None)):
    wanted = products(Backend(x), rays, x, y)[parts]
    found = products(backend_for(space.put(x)), rays, space.put(x), space.put(y))[parts]
    for mine, theirs in zip(found, wanted, strict=True):
        assert space.holds(mine)
        assert np.abs(space.get(mine) - theirs).max() <= 1000 * space.eps * np.abs(theirs).max()


@pytest.mark.parametrize("kind", UPRIGHT + GENERAL)
@pytest.mark.parametrize("sizes", SIZES)
def test_the_reference_is_a_matched_pair(kind, sizes):
    rays, x, y = case(kind, *sizes)
    Ax, At_y = products(Backend(x), rays, x, y)
    assert (rays.upright is not None) == (kind in UPRIGHT)
    assert np.vdot(Ax, y) == pytest.approx(np.vdot(x, At_y), rel=1e-10)


@pytest.mark.parametrize("kind", UPRIGHT + GENERAL)
def test_tuned_pairs(tuned_space, kind):
    assert_matches(tuned_space, *case(kind, *SIZES[0], views=8))


@pytest.mark.parametrize("kind", ["shifted", "flipped", "tumbling"])
@pytest.mark.parametrize("sizes", [*SIZES[1:], ((1, 1, 1), (1, 1), 0.5)])
def test_any_ratio_of_voxel_to_pixel(tuned_space, kind, sizes):
    assert_matches(tuned_space, *case(kind, *sizes))


@pytest.mark.parametrize("sizes", [*SIZES, ((40, 6, 7), (4, 9), 1.0), ((3, 4, 4), (1, 5), 1.0)])
def test_the_back_projection_of_fdk(tuned_space, sizes):
    assert_matches(tuned_space, *case("shifted", *sizes, interpolating=True), slice(1, 2))


@pytest.mark.parametrize("kind", ["circle", "rolled"])
def test_every_namespace(space, kind):
    assert_matches(space, *case(kind, *SIZES[0], views=2))


@pytest.mark.parametrize("kind", ["steep", "helix", "flipped"])
@pytest.mark.parametrize("interpolating", [False, True])
def test_blocks_of_slices_and_batches_of_views(monkeypatch, kind, interpolating):
    monkeypatch.setattr(cone_beam, "_TALLEST", 16)
    rays, x, y = case(kind, (45, 9, 10), (37, 12), 1.0, 21, interpolating)
    pairs = zip(*(products(k(x), rays, x, y) for k in (backend_for, Backend)), strict=True)
    for found, wanted in [*pairs][interpolating:]:
        np.testing.assert_allclose(found, wanted, atol=1e-11)


@pytest.mark.parametrize("kind", GENERAL)
@pytest.mark.parametrize("shape", [(70, 9, 10), (5, 35, 67)])
def test_blocks_of_planes_on_several_threads(monkeypatch, kind, shape):
    monkeypatch.setattr(joseph, "_DEPTH", 2 * LANES)
    monkeypatch.setattr("sr3gpu.backends.cpu.threads._WORK_PER_THREAD", 1)
    rays, x, y = case(kind, shape, (35, 21), 0.4, 37)
    for found, wanted in zip(
        *(products(k(x), rays, x, y) for k in (backend_for, Backend)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-11)


def test_planes_too_large_for_the_tuned_loop_take_the_reference(monkeypatch):
    beam = orbit("rolled", 2, 4, 4)
    assert joseph.can_index(beam.rays(Grid((2, 11_000, 11_000), 1e-3)))
    assert not joseph.can_index(beam.rays(Grid((2, 17_000, 17_000), 1e-3)))
    monkeypatch.setattr(joseph, "can_index", lambda rays: False)
    rays, x, y = case("rolled", *SIZES[0])
    for found, wanted in zip(
        *(products(k(x), rays, x, y) for k in (backend_for, Backend)), strict=True
    ):
        np.testing.assert_array_equal(found, wanted)
