"""A line search for smooth convex functions that never asks the host, and never goes uphill."""

from collections.abc import Callable

from sr3gpu._types import Scalar
from sr3gpu.backends import Backend
from sr3gpu.backends.records import Bracket


def line_search(
    backend: Backend,
    descent_at: Callable[[Scalar], Scalar],
    descent: Scalar,
    curvature: Scalar,
    stretch: Scalar | None,
    trials: int = 2,
) -> tuple[Scalar, Scalar]:
    """A step t near the minimum of φ, by a fixed number of secant steps on φ′.

    Args:
        descent_at: −φ′(t).
        descent: −φ′(0).
        curvature: An upper bound on φ″, which makes descent/curvature a safe step.
        stretch: The first trial, as a multiple of the safe step. With None, it is a step of 1.
        trials: Two are enough to be exact on a quadratic, and to know it.

    Returns:
        The step, and the stretch that it turned out to have.
    """
    zero = backend.scalar(0)
    descent = backend.xp.maximum(descent, zero)
    safe = backend.ratio(descent, curvature)
    first = backend.scalar(1) if stretch is None else stretch * safe
    bracket = Bracket(zero, descent, zero, zero, zero, first, safe)
    for _ in range(trials):
        bracket = backend.narrow_bracket(bracket, descent_at(bracket.trial), curvature)
    return bracket.step, backend.xp.maximum(backend.ratio(bracket.trial, safe), backend.scalar(1))
