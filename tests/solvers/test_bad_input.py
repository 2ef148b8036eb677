import array_api_strict as xp
import numpy as np
import pytest
import scipy.sparse

import sr3gpu as sg

A, B = np.arange(12.0).reshape(4, 3), np.ones(4)
NAN_A = np.where(A == 5, np.nan, A)
ELSEWHERE = xp.Device("device1")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"b": np.ones(5)}, ValueError, r"b has shape \(5,\), but A returns shape \(4,\)"),
        ({"b": [1, np.nan, 1, 1]}, ValueError, "b must be finite"),
        ({"b": [1, np.inf, 1, 1]}, ValueError, "b must be finite"),
        ({"x0": 1j * B[:3]}, TypeError, "x0 is complex"),
        ({"b": B.astype(np.float16)}, TypeError, "b has dtype float16"),
        ({"b": np.float32(1e-30) * B.astype(np.float32)}, ValueError, "b has magnitude"),
        ({"b": np.ma.masked_equal([1, 2, 3, 4], 2)}, TypeError, "b is a masked array"),
        ({"A": NAN_A}, ValueError, "A must be finite"),
        ({"A": scipy.sparse.csr_array(NAN_A)}, ValueError, "A must be finite"),
        ({"A": scipy.sparse.linalg.aslinearoperator(NAN_A)}, ValueError, "A returns NaN"),
        ({"weights": 1j * B}, TypeError, "weights is complex"),
        ({"A": B}, ValueError, "A must be a matrix"),
        ({"A": "matrix"}, TypeError, "A must be a 2-D array"),
        ({"A": xp.asarray(A)}, ValueError, "A is a array_api_strict array"),
        ({"A": xp.asarray(A, device=ELSEWHERE), "b": xp.asarray(B)}, ValueError, "A is .*device1"),
        ({"L": np.eye(4)}, ValueError, r"L takes shape \(4,\), but A takes shape \(3,\)"),
        ({"L": NAN_A}, ValueError, "L must be finite"),
        ({"x0": np.ones(4)}, ValueError, "x0 has shape"),
        ({"x0": [1, np.nan, 1]}, ValueError, "x0 must be finite"),
        ({"x0": xp.ones(3)}, ValueError, "x0 is a array_api_strict array"),
        ({"weights": -B}, ValueError, "weights must not be negative"),
        ({"weights": np.ones(3)}, ValueError, "weights has shape"),
        ({"reg": 0.1}, TypeError, "reg must be"),
        ({"reg": sg.L1}, TypeError, "reg must be"),
        ({"reg": []}, ValueError, "at least one"),
        ({"reg": [sg.L1(1)] * 2, "L": [None]}, ValueError, "L has 1 entries for 2"),
        ({"reg": [sg.L1(1)] * 2, "kappa": [1, 0]}, ValueError, "kappa must be positive"),
        ({"reg": sg.L21(1, axis=1)}, ValueError, "axis must be"),
        ({"reg": sg.L1Ball(1, weights=B)}, ValueError, "weights has shape"),
        ({"b": np.ones((3, 2))}, ValueError, r"b has shape \(3, 2\)"),
        ({"loss": "huber"}, TypeError, "loss must be"),
        ({"loss": sg.Poisson(), "b": -B}, ValueError, "Poisson needs counts"),
        ({"loss": sg.Poisson(), "A": 1j * A}, ValueError, "Poisson needs counts"),
        ({"loss": sg.Huber(1), "reg": sg.L0(1)}, ValueError, "needs a convex reg"),
        ({"kappa": -1}, ValueError, "kappa must be positive"),
        ({"kappa": 0}, ValueError, "kappa must be positive"),
        ({"kappa": np.nan}, ValueError, "kappa must be finite"),
        ({"method": "cg"}, ValueError, "method must be one of"),
        ({"tol": -1}, ValueError, "tol must not be negative"),
        ({"max_iter": 2.5}, TypeError, "max_iter must be an integer"),
        ({"callback": 3}, TypeError, "callback must be a function"),
    ],
)
def test_errors_name_the_argument(change, error, message):
    with pytest.raises(error, match=message):
        sg.sr3(**{"A": A, "b": B, "reg": sg.L1(1), **change})


def test_integers_become_floats():
    result = sg.lsqr(np.eye(2, dtype=int), np.array([1, 2], np.uint8))
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, [1, 2])


@pytest.mark.parametrize("solve", [sg.lsqr, lambda A, b: sg.sr3(A, b, sg.L1(1e-3), kappa=1)])
def test_nan_in_the_middle_of_a_run_is_an_error(solve):
    matrix, calls = np.diag(np.logspace(0, -3, 50)), iter(range(1000))
    failing = sg.LinearOperator(
        lambda x: matrix @ x * (np.nan if next(calls) > 12 else 1), lambda r: matrix @ r, 50, 50
    )
    with pytest.raises(FloatingPointError, match="NaN"):
        solve(failing, np.ones(50))
