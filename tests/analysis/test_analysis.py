"""The paper's statements against plain dense algebra."""

import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu import analysis
from tests.support.oracles import (
    gradient_matrix,
    original_minimum,
    original_objective,
    relative_error,
)

# (m, rank of A, p, rank of L), with n = 6
SHAPES = [
    (9, 6, 5, 5),
    (4, 4, 10, 5),
    (9, 3, 8, 6),
    (2, 2, 3, 3),
    (3, 1, 4, 2),
    (6, 6, 6, 6),
    (3, 3, 3, 3),
    (4, 0, 5, 4),
    (2, 0, 3, 0),
    (1, 1, 12, 6),
]
each_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


def pair(shape):
    rng = np.random.default_rng(shape)
    A, L = (
        rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, 6))
        for rows, rank in [shape[:2], shape[2:]]
    )
    return A, rng.standard_normal(len(A)), L


def papers_system(A, b, L, kappa):
    H = A.T @ A + kappa * L.T @ L
    inverse = np.linalg.pinv(H, 1e-12)
    F = np.vstack(
        [kappa**0.5 * (np.eye(len(L)) - kappa * L @ inverse @ L.T), kappa * A @ inverse @ L.T]
    )
    return F, np.r_[kappa**0.5 * L @ inverse @ A.T @ b, b - A @ inverse @ A.T @ b], H


@each_shape
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_gsvd(shape, scale):
    A, _, L = pair(shape)
    parts = U, V, Sigma, Gamma, X = analysis.gsvd(scale * A, L)
    k = np.linalg.matrix_rank(np.vstack([A, L]))
    assert X.shape == (k, 6)
    for found, wanted in [
        (U @ Sigma @ X / scale, A),
        (V @ Gamma @ X, L),
        (U.T @ U, np.eye(len(A))),
        (V.T @ V, np.eye(len(L))),
        (Sigma.T @ Sigma + Gamma.T @ Gamma, np.eye(k)),
        (Gamma, np.eye(len(L), k) * parts.gamma),
        (Sigma, np.eye(len(A), k, max(0, k - len(A))) * parts.sigma),
    ]:
        np.testing.assert_allclose(found, wanted, atol=1e-11)
    assert np.all(np.diff(parts.sigma) >= -1e-6)


@each_shape
@pytest.mark.parametrize("kappa", [0.01, 7.0])
def test_the_relaxed_system_and_its_svd(shape, kappa):
    A, b, L = pair(shape)
    wanted = papers_system(A, b, L, kappa)
    for found, expected in zip(analysis.relaxed_system(A, b, L, kappa), wanted, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)
    values = np.linalg.svd(wanted[0], compute_uv=False)
    np.testing.assert_allclose(analysis.relaxed_singular_values(A, L, kappa), values, atol=1e-8)
    Y, psi, Zt = analysis.relaxed_svd(A, L, kappa)
    np.testing.assert_allclose(psi, values, atol=1e-8)
    np.testing.assert_allclose(Y * psi @ Zt, wanted[0], atol=1e-8)
    np.testing.assert_allclose(Y.T @ Y, np.eye(len(L)), atol=1e-10)


def test_counts_of_singular_values_for_a_gradient():
    A = np.random.default_rng(0).standard_normal((5, 12))
    values = analysis.relaxed_singular_values(A, sg.Gradient((3, 4)), 4.0)
    at_root = np.isclose(values, 2)
    assert (len(values), at_root.sum(), np.count_nonzero(values[~at_root])) == (24, 24 - 11, 5 - 1)


def test_condition_numbers():
    A, b, L = pair(SHAPES[0])
    found, kappas = analysis.condition_numbers(A, L, [1e-2, 1, 1e2]), [1e-2, 1, 1e2]
    systems = [papers_system(A, b, L, kappa) for kappa in kappas]
    np.testing.assert_allclose(found.F, [np.linalg.cond(F) for F, _, _ in systems], rtol=1e-6)
    np.testing.assert_allclose(found.H, [np.linalg.cond(H) for _, _, H in systems], rtol=1e-6)
    assert np.all(np.diff(found.F) > 0)


@each_shape
def test_standard_form_is_the_papers(shape):
    A, b, L = pair(shape)
    form, pinv = analysis.standard_form(A, b, L), np.linalg.pinv(L, 1e-10)
    restricted = A @ (np.eye(6) - pinv @ L)
    fit = np.linalg.pinv(restricted, 1e-10) if np.abs(restricted).max() > 1e-9 else 0 * A.T
    np.testing.assert_allclose(form.weighted_pinv, (np.eye(6) - fit @ A) @ pinv, atol=1e-9)
    np.testing.assert_allclose(form.x_null, fit @ b, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES[:2], ids=["p < n", "p > n"])
def test_large_kappa_gives_the_standard_form(shape):
    A, b, L = pair(shape)
    form, p, errors = analysis.standard_form(A, b, L), len(L), []
    off_range = np.eye(p) - L @ np.linalg.pinv(L, 1e-10)
    for kappa in (1e6, 1e8):
        F, g, H = analysis.relaxed_system(A, b, L, kappa)
        pairs = [
            (F[p:], form.A),
            (F[:p] / kappa**0.5, off_range),
            (g[p:], b - A @ form.x_null),
            (g[:p] ** 2, 0),
            (kappa * np.linalg.solve(H, L.T), form.weighted_pinv),
        ]
        errors.append(np.array([np.abs(found - limit).max() for found, limit in pairs]))
    assert np.all(errors[1] < errors[0] / 50 + 1e-5)
    assert np.all(errors[1] < 1e-2)


@pytest.mark.parametrize("shape", SHAPES[:2], ids=["tall", "wide"])
def test_small_kappa_gives_the_fit_that_is_nearest_in_lx(shape):
    A, b, L = pair(shape)
    least, null, errors = np.linalg.pinv(A) @ b, np.linalg.svd(A)[2][shape[1] :].T, []
    for kappa in (1e-6, 1e-8):
        result = sg.sr3(A, b, sg.L1Ball(0.1), L, kappa=kappa, method="lsqr", tol=1e-6)
        wanted = least + null @ np.linalg.pinv(L @ null) @ (result.y - L @ least)
        errors.append(relative_error(result.x, wanted))
    assert errors[1] < min(errors[0] / 50, 1e-4)


def test_relaxing_commutes_with_the_standard_form_for_p_up_to_n():
    A, b, L = pair(SHAPES[0])
    form, options = analysis.standard_form(A, b, L), {"kappa": 3.0, "tol": 1e-10}
    direct, transformed = (
        sg.sr3(A, b, sg.L1(0.3), L, **options),
        sg.sr3(form.A, form.b, sg.L1(0.3), **options),
    )
    assert relative_error(transformed.y, direct.y) < 1e-7
    assert relative_error(form.to_x(transformed.x), direct.x) < 1e-7


def test_for_p_above_n_they_differ_by_root_kappa_off_the_range_of_l():
    A, b, L = pair(SHAPES[1])
    form = analysis.standard_form(A, b, L)
    (F, g, _), (F_std, g_std, _) = (
        analysis.relaxed_system(A, b, L, 3.0),
        analysis.relaxed_system(form.A, form.b, None, 3.0),
    )
    off_range = np.eye(len(L)) - L @ np.linalg.pinv(L, 1e-10)
    np.testing.assert_allclose(F - F_std, 3**0.5 * np.vstack([off_range, 0 * form.A]), atol=1e-10)
    np.testing.assert_allclose(g, g_std, atol=1e-10)
    psi = np.linalg.svd(form.A, compute_uv=False)
    values = analysis.relaxed_singular_values(A, L, 3.0)[len(L) - 5 :][: len(psi)]
    np.testing.assert_allclose(values, np.sqrt(psi**2 / (psi**2 / 3 + 1)), atol=1e-10)


@pytest.mark.parametrize("gradient", [False, True])
def test_solving_through_the_standard_form(gradient):
    A, b, L = pair(SHAPES[0])
    L, matrix, reg, groups = (
        (sg.Gradient((2, 3)), gradient_matrix((2, 3)), sg.L21(0.5), 2)
        if gradient
        else (L, L, sg.L1(0.5), 1)
    )
    result = analysis.standard_form(A, b, L).solve(reg, tol=1e-8)
    assert original_objective(A, b, reg, matrix, result.x, groups) == pytest.approx(
        original_minimum(A, b, reg, matrix, groups), rel=1e-6
    )


@pytest.mark.parametrize(("p", "ball"), [(1, sg.L1Ball), (2, sg.L2Ball)])
def test_value_bounds_enclose_phi_and_give_its_slope(p, ball):
    A, b, _ = pair(SHAPES[0])
    below, phi, above = (
        np.sqrt(2 * original_minimum(A, b, ball(tau), np.eye(6))) for tau in (0.299, 0.3, 0.301)
    )
    rough = analysis.value_bounds(A, b, np.full(6, 0.01), 0.3, p)
    assert rough.lower <= phi <= rough.upper
    sharp = analysis.value_bounds(A, b, sg.fista(A, b, ball(0.3), tol=1e-9).x, 0.3, p)
    assert (sharp.lower, sharp.upper) == pytest.approx((phi, phi), rel=1e-6)
    assert sharp.slope == pytest.approx((above - below) / 0.002, rel=1e-3)


def test_a_large_problem_is_refused_at_once():
    A = sg.tomo.Projector(sg.tomo.ParallelBeam([0, 1], 512))
    with pytest.raises(ValueError, match="limit is 1e"):
        analysis.relaxed_singular_values(A, sg.Gradient((512, 512)), 1)
