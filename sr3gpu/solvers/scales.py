"""Parameters chosen from the scales of a problem, so that its units do not matter."""

from sr3gpu.regularizers.base import largest_size
from sr3gpu.solvers.problem import Problem


def automatic_kappa(problem: Problem, sharpness: float = 100) -> float:
    """The κ that balances the two operators, raised until the relaxation barely blurs R.

    Relaxing λ‖·‖₁ rounds its corner out to λ/κ, which is kept near 1/sharpness of a large
    entry of Lx.
    A constraint has no such scale, and a nonconvex R finds better minima when well relaxed.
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
    backend, A, L = problem.backend, problem.A, problem.L
    direction = A.adjoint(problem.b, backend.empty(A.in_shape))
    gain = backend.ratio(
        backend.norm(direction), backend.norm(A.forward(direction, backend.empty(A.out_shape)))
    )
    # The best multiple of Aᵀb is a blurred x, but of the right magnitude.
    largest, xp = float(largest_size(backend, direction)), backend.xp
    ones = backend.zeros(A.in_shape) + 1
    if not float(backend.norm(L.forward(ones, backend.empty(L.out_shape)))):  # L ignores a baseline
        largest = min(largest, 2 * float(xp.max(direction) - xp.min(direction)) or largest)
    size = float(gain) ** 2 * largest * problem.L_spectrum.typical
    if not size:
        return 0.0
    zero = backend.zeros(L.out_shape)
    probe = zero + size
    rise = float(problem.reg.value(probe) - problem.reg.value(zero))
    return rise / float(backend.norm(probe)) ** 2 if rise > 0 else 0.0
