"""Answers worked out independently of the package."""

import cvxpy as cp
import numpy as np
import scipy.sparse

import sr3gpu as sg


def relative_error(found, wanted):
    wanted = np.asarray(wanted, complex if np.iscomplexobj(wanted) else float)
    return np.linalg.norm(np.ravel(found) - wanted.ravel()) / np.linalg.norm(wanted)


def gradient_matrix(shape):
    blocks = []
    for axis, n in enumerate(shape):
        difference = np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)])
        before, after = (
            scipy.sparse.eye(int(np.prod(s))) for s in (shape[:axis], shape[axis + 1 :])
        )
        blocks.append(scipy.sparse.kron(scipy.sparse.kron(before, difference), after))
    return scipy.sparse.vstack(blocks).tocsr()


def dense(operator):
    basis = np.eye(operator.shape[1]).reshape(-1, *operator.in_shape)
    return np.stack([(operator @ unit).ravel() for unit in basis], axis=1)


def regularizer_terms(reg, y, groups):
    """R(y) as a CVXPY penalty and constraints, for a flat y in `groups` blocks."""
    if isinstance(reg, sg.L21 | sg.L21Ball):
        size = cp.sum(cp.norm(cp.reshape(y, (groups, y.size // groups), order="C"), axis=0))
    elif isinstance(reg, sg.L2 | sg.Lp):
        size = cp.sum(cp.abs(y) ** getattr(reg, "p", 2))
    elif isinstance(reg, sg.L1):
        return cp.norm1(cp.multiply(reg.lam, y)), []
    else:
        size = cp.norm(y, 2 if isinstance(reg, sg.L2Ball) else 1)
    return (0, [size <= reg.tau]) if hasattr(reg, "tau") else (reg.lam * size, [])


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def _model(A, b, reg, x, y, groups, bounds=(None, None), weights=1):
    penalty, constraints = regularizer_terms(reg, y, groups)
    low, high = bounds
    limits = ([] if low is None else [x >= low]) + ([] if high is None else [x <= high])
    return (
        cp.sum_squares(cp.multiply(np.sqrt(weights), A @ x - b)) / 2 + penalty,
        constraints,
        limits,
    )


def _value(objective, constraints, limits, slack):
    assert all(constraint.violation() <= slack for constraint in constraints)
    assert all(limit.violation().max() == 0 for limit in limits)
    return objective.value


def _constant(array):
    return cp.Constant(np.ravel(array).astype(np.float64))


def relaxed_minimum(A, b, reg, L, kappa, groups=1, **options):
    if kappa == np.inf:
        return original_minimum(A, b, reg, L, groups, **options)
    x, y = cp.Variable(A.shape[1]), cp.Variable(L.shape[0])
    objective, constraints, limits = _model(A, b, reg, x, y, groups, **options)
    return minimum(objective + kappa / 2 * cp.sum_squares(L @ x - y), constraints + limits)


def relaxed_objective(A, b, reg, L, kappa, x, y, groups=1, **options):
    if kappa == np.inf:
        return original_objective(A, b, reg, L, x, groups, **options)
    x, y = _constant(x), _constant(y)
    model = _model(A, b, reg, x, y, groups, **options)
    return (
        _value(*model, 1e-5 * getattr(reg, "tau", 0)) + kappa / 2 * cp.sum_squares(L @ x - y).value
    )


def original_minimum(A, b, reg, L, groups=1, **options):
    x = cp.Variable(A.shape[1])
    objective, constraints, limits = _model(A, b, reg, x, L @ x, groups, **options)
    return minimum(objective, constraints + limits)


def original_objective(A, b, reg, L, x, groups=1, **options):
    x = _constant(x)
    return _value(*_model(A, b, reg, x, L @ x, groups, **options), 2e-3 * getattr(reg, "tau", 0))
