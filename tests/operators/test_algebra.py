"""Operators made of others, and wavelets, against dense matrices and PyWavelets."""

import numpy as np
import pytest
import pywt
import scipy.sparse

import sr3gpu as sg
from bench.workloads import counted
from sr3gpu.backends import backend_for
from tests.support.oracles import dense, gradient_matrix, relative_error

SHAPE = (4, 3)


def expressions(put):
    """Each as an operator and as a matrix."""
    rng = np.random.default_rng(0)
    real, twisted = rng.standard_normal((12, 12)), rng.standard_normal((5, 12, 2)) @ [1, 1j]
    G, W, M, Z = sg.Gradient(SHAPE), sg.Wavelet(SHAPE, 2), put(real), put(twisted)
    g, w = gradient_matrix(SHAPE).toarray(), dense(W)
    own = sg.LinearOperator(lambda x: x, lambda x: x, 12, 12)
    return [
        (2 * G - G / 4, 1.75 * g),
        (-(G.T @ G) + W, w - g.T @ g),
        (W.T.__rmatmul__(M) - own, real @ w.T - np.eye(12)),
        (W.__rmatmul__(Z), twisted @ w),
        ((1 - 2j) * W + M, (1 - 2j) * w + real),
        (sg.stack([W, 3 * W.T]), np.vstack([w, 3 * w.T])),
        (sg.stack([Z, G, own]).H, np.vstack([twisted, g, np.eye(12)]).conj().T),
    ]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("columns", [(), (2,)])
def test_expressions_are_their_matrices(space, is_complex, columns):
    rng = np.random.default_rng(1)
    for operator, matrix in expressions(space.put):
        for A, M in [(operator, matrix), (operator.T, matrix.conj().T)]:
            x = rng.standard_normal((M.shape[1], *columns, 2)) @ [1, 1j if is_complex else 0]
            found = space.get(A @ space.put(x))
            assert found.shape == (*A.out_shape, *columns)
            assert found.dtype == space.dtype_of(M @ x)
            assert relative_error(found, M @ x) < 20 * space.eps


def test_expressions_pass_the_dot_test_and_serve_a_solver():
    for operator, matrix in expressions(np.asarray):
        assert sg.check_adjoint(operator) < 1e-12
        b = np.arange(len(matrix), dtype=float)
        wanted = np.linalg.solve(
            matrix.conj().T @ matrix + np.eye(matrix.shape[1]), b @ matrix.conj()
        )
        assert relative_error(sg.lsqr(operator, b, damp=1, tol=1e-12).x, wanted) < 1e-9


def test_factors_may_share_a_buffer():
    def doubled(x):
        buffer[:] = 0
        buffer[:] += 2 * x
        return buffer

    buffer, B = np.zeros(3, complex), sg.LinearOperator(doubled, doubled, 3, 3)
    np.testing.assert_array_equal(sum([B.T @ B, B]) @ np.full(3, 1j), np.full(3, 6j))


def test_a_transpose_that_is_not_conjugated_fails_the_dot_test():
    matrix = np.random.default_rng(0).standard_normal((4, 3, 2)) @ [1, 1j]
    with pytest.raises(ValueError, match="conjugate transpose"):
        sg.check_adjoint(sg.LinearOperator(lambda x: matrix @ x, lambda r: matrix.T @ r, 3, 4))


@pytest.mark.parametrize(
    "build",
    [
        lambda G, W: -3 * G,
        lambda G, W: sg.stack([G, 2 * W, sg.Gradient(SHAPE, axes=1, spacing=0.5)]),
        lambda G, W: sg.Wavelet(G.out_shape).T @ G,
        lambda G, W: W @ (2 * W.T),
    ],
)
def test_a_symbol_that_is_kept_is_exact(build):
    A, x = build(sg.Gradient(SHAPE), sg.Wavelet(SHAPE)), np.random.default_rng(0).random(SHAPE)
    symbol = A.bound_to(backend_for(x), "A").symbol(SHAPE)
    wanted = scipy.fft.idctn(symbol * scipy.fft.dctn(x))
    assert relative_error(A.T @ (A @ x), wanted) < 1e-12


def test_a_multiple_of_a_projector_keeps_its_model():
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(np.arange(20) * np.pi / 20, 24))
    b, G = A @ sg.problems.shepp_logan(24), sg.Gradient((24, 24))
    plain, scaled = sg.sr3(A, b, sg.L21(0.1), G), sg.sr3(-4 * A, -4 * b, sg.L21(0.8), 2 * G)
    assert scaled.inner_iterations == plain.inner_iterations
    assert relative_error(scaled.x, plain.x) < 1e-9


def test_a_real_whole_may_have_complex_factors():
    fourier = scipy.linalg.dft(8, "sqrtn")
    half = sg.LinearOperator(lambda x: fourier @ x, lambda r: (r @ fourier.conj()).real, 8, 8)
    A, products = counted(half.H @ half)
    for operator in (A, 2 * (half.H @ half) / 2):
        np.testing.assert_allclose(sg.lsqr(operator, np.arange(8.0)).x, np.arange(8), atol=1e-12)
    assert products.total() > 0


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda G: G + G.T, ValueError, "terms of a sum take shapes"),
        (lambda G: G @ G, ValueError, "factors of a product"),
        (lambda G: G * G, TypeError, "use @"),
        (lambda G: np.ones(12) * G, TypeError, "only be multiplied by a number"),
        (lambda G: np.nan * G, ValueError, "finite"),
        (lambda G: G + 1, ValueError, "must be a matrix"),
        (lambda G: sg.stack([G, np.eye(5)]), ValueError, "stacked operators take"),
        (lambda G: sg.stack(G), TypeError, "must be a list"),
        (lambda G: sg.Gradient(SHAPE, axes=(0, -2)), ValueError, "distinct axes"),
        (lambda G: sg.Gradient(SHAPE, spacing=(1, 2, 3)), ValueError, "3 entries, for 2 axes"),
        (lambda G: sg.Gradient(SHAPE, spacing=0), ValueError, "spacing must be positive"),
        (lambda G: sg.Wavelet(SHAPE, moments=11), ValueError, "at most 10"),
    ],
)
def test_mistakes_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build(sg.Gradient(SHAPE))


def test_a_gradient_takes_axes_and_spacings():
    x = np.random.default_rng(0).random((3, 4, 5))
    wanted = [np.diff(x, axis=a, append=x.take([-1], a)) / h for a, h in [(2, 0.5), (0, 3)]]
    np.testing.assert_allclose(sg.Gradient(x.shape, (-1, 0), (0.5, 3)) @ x, wanted)


@pytest.mark.parametrize("moments", [1, 2, 4, 10])
def test_wavelets_are_pywavelets(moments):
    x = np.random.default_rng(0).random((80, 96))
    wanted, _ = pywt.coeffs_to_array(pywt.wavedecn(x, f"db{moments}", "periodization", level=2))
    np.testing.assert_allclose(sg.Wavelet(x.shape, moments, levels=2) @ x, wanted, atol=1e-11)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((1,), {}), ((37,), {}), ((30, 1, 15), {}), ((7, 9), {"levels": 5}), ((3, 29), {"axes": 1})],
)
def test_wavelets_are_orthogonal_for_any_shape(space, shape, options):
    W, x = sg.Wavelet(shape, **options), np.random.default_rng(0).standard_normal(shape)
    y = W @ space.put(x)
    assert relative_error(space.get(y), W @ x) < 20 * space.eps
    assert relative_error(space.get(W.T @ y), x) < 100 * space.eps
    assert np.linalg.norm(W @ x) == pytest.approx(np.linalg.norm(x))
