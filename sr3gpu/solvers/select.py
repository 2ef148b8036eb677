"""Which algorithms run for which problem. docs/algorithms.md has the same table in words."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sr3gpu.solvers.algorithms import continuation, subset_search, working_set
from sr3gpu.solvers.algorithms.admm import admm
from sr3gpu.solvers.algorithms.alternating import alternating
from sr3gpu.solvers.algorithms.chambolle_pock import chambolle_pock
from sr3gpu.solvers.algorithms.dense import Dense
from sr3gpu.solvers.algorithms.eliminated import eliminated
from sr3gpu.solvers.algorithms.proximal_gradient import barzilai_borwein, fista
from sr3gpu.solvers.algorithms.rescaling import equilibrated
from sr3gpu.solvers.driver import Driver
from sr3gpu.solvers.problem import Problem
from sr3gpu.solvers.problem.convexity import looks_convex
from sr3gpu.solvers.problem.scales import nonconvex_kappa
from sr3gpu.solvers.result import Solution
from sr3gpu.solvers.stages import NamedStates, Stage, States, WarmStart, in_turn
from sr3gpu.solvers.steps.preconditioning import Preconditioners

# The most entries in use. Beyond the first, gradient steps are quicker unless A is ill-conditioned.
_WORKING_SETS = 128, 1024


@dataclass(frozen=True)
class Request:
    """The solver that was called, and those of its arguments that bear on the algorithm."""

    solver: str = "sr3"
    kappa: float | None = None
    method: str = "auto"
    rho: float | None = None
    accelerate: bool = True
    is_lean: bool = False  # memory is planned for the primal–dual iteration, and for no other

    @property
    def is_relaxed(self) -> bool:
        return self.kappa is not None and self.kappa < math.inf


def select(
    problem: Problem, request: Request, kappa: float, driver: Driver, dense: Dense | None
) -> list[Stage]:
    """The stages for a problem that is relaxed by `kappa`, which may be infinite."""

    def stage(name: str, algorithm: Callable[..., States], **options: Any) -> Stage:
        return Stage(name, partial(algorithm, **options))

    def continued(*stages: Stage) -> list[Stage]:
        """The same stages for larger λs first, if λ is small."""
        return [stage("continuation in lambda", continuation.in_lam, stages=stages), *stages]

    def briefly(relaxed: Stage) -> Stage:
        """At a moderate κ, as a warm start."""
        return stage(
            relaxed.name, continuation.while_falling, relaxed=relaxed.algorithm, tol=driver.tol
        )

    accelerate, by_distance = request.accelerate, driver.by_distance
    paper = stage("alternating", alternating, kappa=kappa, inexact=request.method != "lsqr")
    cg = stage("conjugate gradients", eliminated, kappa=kappa)
    stop = {"by_distance": by_distance, "is_last": request.is_lean and by_distance}
    primal_dual = stage("chambolle-pock", chambolle_pock, kappa=kappa, **stop)
    inverses = Preconditioners(problem)
    multipliers = stage("admm", admm, inverses=inverses, rho=request.rho)
    rising_rho = stage("continuation in rho", continuation.in_rho)
    barzilai = stage("barzilai-borwein", barzilai_borwein)
    momentum = stage("fista", fista, accelerate=True, adapts=True)
    gradient = stage("fista" if accelerate else "ista", fista, accelerate=accelerate)
    few, many = (stage("working set", working_set.working_set, most=n) for n in _WORKING_SETS)
    subsets = stage("subset search", subset_search.subset_search)

    kappa_given, by_paper = request.is_relaxed, request.method != "auto"
    convex, box, reg = problem.reg.convex, problem.box, problem.reg  # convex is None if unknown
    # A constraint has no curvature, by which the primal–dual iteration sets its steps.
    can_filter = problem.unweighted.preconditioner and problem.L.symbol and not problem.loss
    has_filter = can_filter and problem.reg_curvature > 0
    # Only ADMM can take a loss, and with a tight A its steps are as cheap as any.
    suits_admm = problem.loss or (problem.is_tight and problem.reg_curvature)
    has_cheap_prox = problem.standard_form and problem.is_even and (not box or reg.separable)
    may_fit_exactly = reg.constraint and math.prod(problem.b.shape) < math.prod(problem.A.in_shape)

    by_columns = working_set.suits(problem) and has_cheap_prox
    has_many_columns = math.prod(problem.A.in_shape) > 2 * _WORKING_SETS[0]
    may_invert = inverses.exact_pays(math.inf)
    by_subsets = request.solver == "sr3" and subset_search.suits(problem)
    needs_no_guess = by_subsets and (subset_search.tries_all(problem) or problem.x0 is not None)

    # fmt: off
    table = [  # The first row that holds is taken.
        (kappa_given and (by_paper or not convex), [paper]),
        (kappa_given and has_filter,               [primal_dual, cg]),
        (kappa_given,                              continued(cg)),
        (needs_no_guess,                           [subsets]),
        (by_subsets,                               [rising_rho, subsets]),
        (convex is False and kappa < math.inf,     [rising_rho, paper]),
        (convex is False,                          [rising_rho, gradient]),
        (request.solver == "fista",                continued(gradient)),
        (has_filter and request.rho is None,       [primal_dual, multipliers]),
        (dense and request.solver == "sr3",        [Stage("dense", dense.solve)] if dense else []),
        (request.solver == "admm" or suits_admm,   continued(multipliers)),
        (by_paper,                                 continued(briefly(paper), multipliers)),
        (by_columns and has_many_columns,          [few, *continued(barzilai, many, multipliers)]),
        (by_columns,                               continued(barzilai, many, multipliers)),
        (has_cheap_prox and may_invert,            continued(barzilai, multipliers)),
        (has_cheap_prox and reg.constraint,        [barzilai, momentum, multipliers]),
        (has_cheap_prox,                           continued(momentum, multipliers)),
        (may_fit_exactly,                          [briefly(cg), multipliers]),
        (True,                                     continued(multipliers)),
    ]
    # fmt: on
    return next(stages for holds, stages in table if holds)


def solve(
    problem: Problem, request: Request, driver: Driver, start: WarmStart | None = None
) -> Solution:
    if request.solver == "sr3" and not request.is_relaxed and problem.reg.convex is None:
        problem = replace(problem, reg=replace(problem.reg, convex=looks_convex(problem)))
    kappa, start = _kappa(problem, request), start or WarmStart(problem.x0)

    def states(problem: Problem, start: WarmStart) -> NamedStates:
        dense = Dense.if_needed(problem) if kappa == math.inf else None
        found = in_turn(select(problem, request, kappa, driver, dense), problem, start)
        return dense.judging(found) if dense and request.solver != "sr3" else found

    # In other units, the alternation by which FISTA meets both R and the bounds would stall.
    keeps_units = request.solver == "fista" and problem.box and not problem.reg.separable
    run = states if kappa < math.inf or keeps_units else partial(equilibrated, states)
    solution = driver.run(problem, run(problem, start), _advice(request))
    return replace(
        solution,
        kappa=kappa if request.solver == "sr3" else None,
        rho=solution.rho if request.solver == "admm" else None,
    )


def _kappa(problem: Problem, request: Request) -> float:
    """Multipliers need not settle for a nonconvex R, so there only a prox on x itself can remove
    the relaxation."""
    if request.is_relaxed or problem.reg.convex is not False:
        return request.kappa or math.inf
    if request.solver == "admm":
        raise ValueError("reg is not convex, which admm needs: use sr3")
    if problem.loss:
        raise ValueError("a loss needs a convex reg: use L1, or mask the outliers with weights")
    if problem.standard_form and (not problem.box or problem.reg.prices is not None):
        return math.inf
    if request.solver == "fista":
        raise ValueError("fista cannot combine bounds with a nonconvex reg: use sr3")
    if request.kappa == math.inf:
        raise ValueError(
            "kappa must be finite for a nonconvex reg with an L, bounds or other terms"
        )
    return nonconvex_kappa(problem)


def _advice(request: Request) -> str:
    if request.solver == "fista":
        return "Raise max_iter, or use sr3, which is faster on ill-conditioned problems."
    advice = "Raise max_iter, or continue with x0=result.x."
    return advice + " A smaller kappa is quicker." * request.is_relaxed
