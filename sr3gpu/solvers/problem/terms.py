"""The terms that an algorithm couples to x. Bounds are one of them: the indicator of a box."""

from typing import NamedTuple

from sr3gpu._types import Array
from sr3gpu.operators import BoundOperator, identity
from sr3gpu.regularizers import BoundRegularizer
from sr3gpu.solvers.problem.base import Problem
from sr3gpu.solvers.problem.scales import bound_weight


class Term(NamedTuple):
    """R(y), with y tied to Lx by (weight/2)‖scales·(Lx − y)‖²."""

    L: BoundOperator
    reg: BoundRegularizer
    weight: float
    scales: Array | None = None


def terms_of(problem: Problem, weight: float, mu: float | None = None) -> list[Term]:
    """R with that weight, and then any bounds with the weight μ, which by default follows from it.

    The bounds' scales match each entry's curvature. They are powers of 2, so rounding leaves the
    bounds exact.
    """
    terms = [Term(problem.L, problem.reg, weight)]
    if problem.box:
        same = identity(problem.backend, problem.A.in_shape)
        mu = mu or bound_weight(problem, weight)
        terms.append(Term(same, problem.box.indicator(), mu, problem.units(weight)))
    return terms
