"""Parameters chosen from the scales of a problem, so that its units do not matter."""

from sr3gpu.regularizers.base import largest_size
from sr3gpu.solvers.problem import Problem


def automatic_kappa(problem: Problem, sharpness: float = 100) -> float:
    """The κ that balances the two operators, raised until the relaxation barely blurs R.

    Relaxing λ‖·‖₁ rounds its corner out to λ/κ, which is kept near 1/sharpness of a large entry of
    Lx. A constraint has no such scale, and a nonconvex R finds better minima when well relaxed.
    """
    balance = balanced_weight(problem)
    if problem.reg.convex is False:
        return balance
    return min(max(balance, sharpness * stiffness(problem)), 10 * sharpness * balance)


def bound_weight(problem: Problem, weight: float) -> float:
    """The weight of the bounds' coupling: a fair share of the curvature that it must overcome."""
    A, L = problem.A_spectrum, problem.L_spectrum
    return (A.largest * A.typical + weight * L.typical**2) / 4 or 1.0


def balanced_weight(problem: Problem) -> float:
    """The weight that puts LᵀL on a par with AᵀA, between their largest and typical eigenvalues."""
    A, L = problem.A_spectrum, problem.L_spectrum
    return (A.largest * A.typical or 1) / (L.largest * L.typical or 1)


def stiffness(problem: Problem) -> float:
    """R(v)/‖v‖² for entries as large as those of Lx can be expected to get: λ/|v| for ℓ1."""
    backend, value = problem.backend, problem.reg.value
    if not (size := _size_of_x(problem) * problem.L_spectrum.typical):
        return 0.0
    zero = backend.zeros(problem.L.out_shape)
    probe = zero + size
    rise = float(value(probe) - value(zero))
    return rise / float(backend.norm(probe)) ** 2 if rise > 0 else 0.0


def _size_of_x(problem: Problem) -> float:
    """From the best multiple of Aᵀb, which is a blurred x but of the right magnitude."""
    backend, xp, A, L = problem.backend, problem.backend.xp, problem.A, problem.L
    unit = problem.A_spectrum.largest or 1
    x = A.adjoint(problem.b, backend.empty(A.in_shape)) / unit**2
    Ax = A.forward(x, backend.empty(A.out_shape))
    size = float(largest_size(backend, x))
    baseline = L.forward(backend.zeros(A.in_shape) + 1, backend.empty(L.out_shape))
    if not float(backend.norm(baseline)):  # L ignores it, so only the range of x counts
        size = min(size, 2 * float(xp.max(x) - xp.min(x)) or size)
    return size * (unit * float(backend.ratio(backend.norm(x), backend.norm(Ax)))) ** 2
