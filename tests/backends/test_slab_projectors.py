"""The tuned projectors for slabs against the reference, which takes one slice at a time."""

from dataclasses import replace

import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.backends import Backend, backend_for
from sr3gpu.backends.cpu import slab_packing, slab_projectors, slab_tracing, threads
from sr3gpu.backends.cpu.lanes import LANES
from tests.support.spaces import space_fixture

REFERENCE = Backend(np.zeros(1))
BEAMS = ["parallel", "fan", "wide fan", "filtered parallel", "filtered fan"]
# The image's shape, detectors, pixel size and centre.
SCANS = {
    "plain": ((19, 35), 40, 1.0, None),
    "coarse": ((9, 6), 37, 2.7, 20.3),
    "fine": ((33, 18), 9, 0.3, None),
    "axis off the detector": ((20, 20), 11, 1.0, -4.5),
    "one pixel": ((1, 1), 3, 1.0, None),
    "one ray": ((2, 5), 1, 1.0, None),
}

gpu_space = space_fixture(["gpu", "mock"], slow=["mock"])
cpu_space = space_fixture(["numpy"], slow=["float64"])


def rays_of(beam, shape, detectors, pixel_size, center, views=7):
    angles = np.r_[np.pi / 4 * np.arange(4), np.random.default_rng(0).uniform(-4, 4, views - 4)]
    if "parallel" in beam:
        rays = sg.tomo.ParallelBeam(angles, detectors, center).rays(shape, pixel_size)
        width = np.full(views, max(1.0, round(pixel_size)))
        return replace(rays, half_width=width, length=1 / width) if "filtered" in beam else rays
    distance = pixel_size * np.hypot(*shape) * (0.6 if beam == "wide fan" else 2)
    geometry = sg.tomo.FanBeam(angles, detectors, distance, 1.5 * distance, center, 1.5)
    return replace(geometry.rays(shape, pixel_size), interpolating="filtered" in beam)


def random_slab(rays, slices):
    rng, (views, detectors) = np.random.default_rng(slices), rays.sinogram_shape
    return rng.random((slices, *rays.image_shape)), rng.random((views, slices, detectors))


def pair(space, rays, volume, stack):
    """The two products, from maps that have been used before and into arrays that hold NaN."""
    backend, results = backend_for(space.put([0])), []
    for make, x, like in [
        (backend.projector, volume, stack),
        (backend.backprojector, stack, volume),
    ]:
        apply = make(rays, len(volume))
        out = apply(space.put(x * np.nan), space.put(like * np.nan))
        results.append(space.get(apply(space.put(x), out)))
    return results


def assert_right(space, rays, slices):
    """The slices are mixtures of two, so that the reference has only those to take."""
    volume, stack = random_slab(rays, 2)
    projected = REFERENCE.projector(rays, 2)(volume, np.empty_like(stack))
    gathered = REFERENCE.backprojector(rays, 2)(stack, np.empty_like(volume))
    mixing = np.random.default_rng(1).random((slices, 2))
    volume, gathered = np.tensordot(mixing, volume, 1), np.tensordot(mixing, gathered, 1)
    stack, projected = mixing @ stack, mixing @ projected

    found = pair(space, rays, volume, stack)
    rounding = 8 * space.eps * max(rays.detectors, *rays.image_shape)
    for ours, theirs in zip(found, (projected, gathered), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=rounding * theirs.max())
    if not rays.interpolating:
        assert np.vdot(found[0], stack) == pytest.approx(np.vdot(volume, found[1]), rel=rounding)


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("beam", BEAMS)
def test_on_the_cpu(cpu_space, beam, scan):
    for slices in (LANES - 1, LANES + 3, 3 * LANES):
        assert_right(cpu_space, rays_of(beam, *SCANS[scan]), slices)


@pytest.mark.parametrize(
    ("beam", "scan", "slices"),
    [
        ("parallel", "plain", 9),
        ("parallel", "axis off the detector", 2),
        ("parallel", "one pixel", 1),
        ("filtered parallel", "coarse", 4),
        ("fan", "plain", 2),
        ("fan", "plain", 7),
        ("wide fan", "fine", 3),
        ("filtered fan", "one ray", 5),
    ],
)
def test_on_a_gpu(gpu_space, beam, scan, slices):
    assert_right(gpu_space, rays_of(beam, *SCANS[scan]), slices)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_more_views_than_a_gpu_takes_at_once(gpu_space, beam):
    assert_right(gpu_space, rays_of(beam, (5, 6), 8, 1.0, None, views=300), 6)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(slab_packing, "_TILE_BYTES", 70_000)
    monkeypatch.setattr(slab_tracing, "_BATCH", 17)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("beam", BEAMS)
def test_many_tiles_and_views(cpu_space, beam):
    for slices in (LANES + 2, 2 * LANES):
        assert_right(cpu_space, rays_of(beam, (70, 41), 60, 1.0, 27.2, views=37), slices)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("slices", [LANES + 3, 3 * LANES])
@pytest.mark.parametrize("beam", BEAMS)
def test_neither_threads_nor_lanes_change_a_bit(cpu_space, beam, slices, monkeypatch):
    rays = rays_of(beam, (70, 41), 60, 1.0, None, views=21)
    volume, stack = random_slab(rays, slices)
    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    projected, gathered = pair(cpu_space, rays, volume, stack)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    backwards = pair(cpu_space, rays, volume[::-1], stack[:, ::-1])
    np.testing.assert_array_equal(backwards[0][:, ::-1], projected)
    np.testing.assert_array_equal(backwards[1][::-1], gathered)


def assert_nan_stays_in_its_slice(space, beam, slices):
    rays = rays_of(beam, *SCANS["plain"])
    volume, stack = random_slab(rays, slices)
    volume[2], stack[:, 2] = np.nan, np.nan
    projected, gathered = pair(space, rays, volume, stack)
    assert np.flatnonzero(np.isnan(projected).any(axis=(0, 2))).tolist() == [2]
    assert np.flatnonzero(np.isnan(gathered).any(axis=(1, 2))).tolist() == [2]


@pytest.mark.parametrize("slices", [LANES + 3, 3 * LANES])
@pytest.mark.parametrize("beam", BEAMS)
def test_nan_stays_in_its_slice_on_the_cpu(cpu_space, beam, slices):
    assert_nan_stays_in_its_slice(cpu_space, beam, slices)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_nan_stays_in_its_slice_on_a_gpu(gpu_space, beam):
    assert_nan_stays_in_its_slice(gpu_space, beam, 5)


@pytest.mark.parametrize("beam", BEAMS)
def test_only_thin_slabs_go_slice_by_slice(beam):
    rays, dtype = rays_of(beam, *SCANS["plain"]), np.dtype(np.float32)
    for make in (slab_projectors.projector, slab_projectors.backprojector):
        assert make(rays, 1, dtype) is None
        assert make(rays, LANES, dtype) is not None
