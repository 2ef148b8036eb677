"""Answers worked out independently of the package."""

import cvxpy as cp
import numpy as np
import scipy.sparse

import sr3gpu as sg


def relative_error(found, wanted):
    wanted = np.asarray(wanted, np.float64)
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
        norm = cp.sum(cp.norm(cp.reshape(y, (groups, y.size // groups), order="C"), axis=0))
    else:
        norm = cp.norm1(y)
    return (0, [norm <= reg.tau]) if hasattr(reg, "tau") else (reg.lam * norm, [])


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def relaxed_minimum(A, b, reg, L, kappa, groups=1):
    x, y = cp.Variable(A.shape[1]), cp.Variable(L.shape[0])
    penalty, constraints = regularizer_terms(reg, y, groups)
    quadratic = cp.sum_squares(A @ x - b) + kappa * cp.sum_squares(L @ x - y)
    return minimum(quadratic / 2 + penalty, constraints)


def relaxed_objective(A, b, reg, L, kappa, x, y, groups=1):
    x, y = (np.ravel(a).astype(np.float64) for a in (x, y))
    slack = 1e-5 * getattr(reg, "tau", 0)
    penalty, constraints = regularizer_terms(reg, cp.Constant(y), groups)
    assert all(constraint.violation() <= slack for constraint in constraints)
    quadratic = np.sum((A @ x - b) ** 2) + kappa * np.sum((L @ x - y) ** 2)
    return quadratic / 2 + getattr(penalty, "value", 0)
