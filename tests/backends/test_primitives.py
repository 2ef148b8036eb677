"""Every tuned primitive against the Array API reference, run in float64."""

import numpy as np
import pytest
import scipy.fft

import sr3gpu as sg
from sr3gpu.backends import Backend, backend_for
from sr3gpu.backends.records import LsqrScalars, Threshold

REFERENCE = Backend(np.zeros(1))
SIZES = [1, 31, 33, 257, 1500]
THRESHOLD = Threshold(0.75, 2.0**-30)

# Each takes a back end, two (3, n) arrays and a scalar.
PRIMITIVES = {
    "scale": lambda k, x, y, s: k.scale(s, x, out=x),
    "multiply": lambda k, x, y, s: k.multiply(x, y, out=y),
    "axpby": lambda k, x, y, s: k.axpby(s, x, -2.5, y, k.empty(x.shape)),
    "axpby_in_place": lambda k, x, y, s: k.axpby(1, x, s, y, out=y),
    "dot": lambda k, x, y, s: k.dot(x, x + y / 2),
    "norm": lambda k, x, y, s: k.norm(x),
    "distance": lambda k, x, y, s: k.distance(x, y),
    "abs_sum": lambda k, x, y, s: k.abs_sum(x),
    "ratio": lambda k, x, y, s: (k.ratio(s, s + s), k.ratio(1, s), k.ratio(s, k.scalar(0))),
    "group_norms": lambda k, x, y, s: k.group_norms(x, k.empty(x.shape[1:])),
    "soft_threshold": lambda k, x, y, s: k.soft_threshold(x, THRESHOLD, out=x),
    "group_shrink": lambda k, x, y, s: k.group_shrink(x, THRESHOLD, out=x),
    "ball": lambda k, x, y, s: k.soft_threshold(x, k.ball_threshold(x, 0.3 * x.size, None), y),
    "bidiagonalize": lambda k, x, y, s: k.bidiagonalize(x, s, y, s + s),
    "breakdown": lambda k, x, y, s: k.bidiagonalize(x, s, y, k.scalar(0)),
    "lsqr_advance": lambda k, x, y, s: k.lsqr_advance(
        x, y, x * y, LsqrScalars(*[s] * 7, -s, s * s)
    ),
    "cosine_filter": lambda k, x, y, s: k.cosine_filter(y)(x, k.empty(x.shape)),
}


def assert_matches_reference(space, primitive, *arguments, scale=1.0):
    arguments = [np.asarray(argument, space.dtype) for argument in arguments]
    backend = backend_for(space.put([0]))
    placed = [space.put(a) if a.ndim else backend.scalar(a) for a in arguments]
    found = primitive(backend, *placed)
    wanted = primitive(REFERENCE, *(a.astype(np.float64) for a in arguments))
    if not isinstance(wanted, tuple):
        found, wanted = (found,), (wanted,)
    for ours, theirs in zip(found, wanted, strict=True):
        ours = space.get(ours)
        assert (ours.dtype, ours.shape) == (space.dtype, np.shape(theirs))
        tolerance = 16 * scale * space.eps * np.abs(theirs).max()
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", PRIMITIVES)
def test_primitive(tuned_space, name):
    sizes = [*SIZES, 120_001] if tuned_space.name == "numpy" else SIZES  # enough for threads
    for size in sizes:
        x, y = np.random.default_rng(size).standard_normal((2, 3, size))
        assert_matches_reference(tuned_space, PRIMITIVES[name], x, y, 0.7)


@pytest.mark.parametrize("active", [0, 1])
@pytest.mark.parametrize(("alpha", "beta", "tol"), [(2, 3, 0), (2, 3, 0.9), (0, 0, 0), (0, 1, 0)])
def test_lsqr_rotation(tuned_space, active, alpha, beta, tol):
    def rotate(backend, *scalars):
        return tuple(backend.lsqr_rotate(LsqrScalars(*scalars[:9]), *scalars[9:]))

    old = [-1.5, 0.7, 2.5, 0.4, 3, active, 0.1, 0.2, 0.3]
    assert_matches_reference(tuned_space, rotate, *old, alpha, beta, 1.25, tol)


@pytest.mark.parametrize(
    "shape", [(1,), (257,), (1, 33), (31, 1), (33, 31), (3, 2, 5, 4), (600, 450)]
)
def test_differences(tuned_space, shape):
    rng = np.random.default_rng(0)
    x, g = rng.standard_normal(shape), rng.standard_normal((len(shape), *shape))
    assert_matches_reference(tuned_space, lambda k, x: k.gradient(x, k.empty(g.shape)), x)
    assert_matches_reference(tuned_space, lambda k, g: k.gradient_adjoint(g, k.empty(shape)), g)


@pytest.mark.parametrize(
    ("shape", "detectors", "views", "pixel_size", "center"),
    [
        ((1, 1), 1, 1, 1.0, 0),
        ((31, 33), 45, 35, 1.0, 20.3),
        ((33, 70), 31, 7, 0.37, 11.0),
        ((17, 9), 257, 5, 3.3, 140.6),
        ((40, 40), 33, 9, 1.0, -25.0),
        ((257, 130), 257, 12, 1.0, 128.0),
    ],
)
def test_projector_pair(tuned_space, shape, detectors, views, pixel_size, center):
    rng = np.random.default_rng(1)
    angles = np.r_[np.pi / 4 * np.arange(4), rng.uniform(-np.pi, np.pi, views)][-views - 3 :]
    rays = sg.tomo.ParallelBeam(angles, detectors, center, 0.5)._rays(shape, pixel_size / 2)
    image, sinogram = rng.random(shape), rng.random(rays.sinogram_shape)

    def project(backend, image):
        return backend.projector(rays)(image, backend.empty(sinogram.shape))

    def backproject(backend, sinogram):
        return backend.backprojector(rays)(sinogram, backend.empty(shape))

    assert_matches_reference(tuned_space, project, image, scale=detectors)
    assert_matches_reference(tuned_space, backproject, sinogram, scale=detectors)


@pytest.mark.parametrize("shape", [(1,), (7,), (6, 5), (1, 4), (3, 4, 2)])
def test_cosine_filter_is_scipys(space, shape):
    x, gains = np.random.default_rng(0).random((2, *shape))
    backend = backend_for(space.put(x))
    found = backend.cosine_filter(space.put(gains))(space.put(x), backend.empty(shape))
    wanted = scipy.fft.idctn(gains * scipy.fft.dctn(x))
    np.testing.assert_allclose(space.get(found), wanted, atol=30 * space.eps)
