"""A user's regularisers, their operators and the bounds, added to a data term."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.operators import (
    BoundOperator,
    Operator,
    Spectrum,
    as_operator,
    identity,
    kinds,
    spectrum,
)
from sr3gpu.operators.algebra import on_columns
from sr3gpu.operators.columns import column_squares, column_units
from sr3gpu.regularizers import L1, L21, Box, bind_regularizer
from sr3gpu.regularizers.box import bind_bounds
from sr3gpu.regularizers.listed import from_copies
from sr3gpu.solvers.problem.arguments import check_scale, for_each_column, least_squares
from sr3gpu.solvers.problem.base import Form, LeastSquares, Problem
from sr3gpu.solvers.problem.merging import merged
from sr3gpu.solvers.problem.sums import combined

_LEAST_SIDE = 0.1  # of the size of Lx: what a Box's side at or near 0 must be met relative to


class Posed(NamedTuple):
    problem: Problem
    kappa: float | None  # with which to solve it
    constraints: list[Problem]  # the terms that must hold exactly


class _Coupled(NamedTuple):
    """One term's L."""

    L: BoundOperator
    spectrum: Spectrum
    is_complex: bool
    y_outward: Callable[[Array, Array], Array]
    row_scales: Array | None = None


class Posing:
    """For one regulariser after another, as along a path. A and each L are measured only once.

    If it `needs_prox`, as FISTA does, L stays the identity even where groups overlap.
    """

    def __init__(
        self, fit: LeastSquares, L: Any, kappa: Any, bounds: Any, needs_prox: bool = False
    ) -> None:
        self.fit, self._L, self._kappa, self._needs_prox = fit, L, kappa, needs_prox
        self._box = bind_bounds(bounds, fit.backend, fit.A.in_shape)
        self._A_spectrum, self._coupled = _spectrum_of_A(fit), dict[Any, _Coupled]()

    def __call__(self, reg: Any) -> Posed:
        if not isinstance(reg, list | tuple):
            if reg is None and self._L is not None:
                raise ValueError("L is what reg acts on, and reg is None: give reg, or drop L")
            return self._sum([L1(0) if reg is None else reg], [self._L], [self._kappa])
        if not reg:
            raise ValueError("reg must hold at least one regulariser")
        Ls, kappas = (_each(*given, len(reg)) for given in [(self._L, "L"), (self._kappa, "kappa")])
        *terms, unmerged = merged(list(reg), Ls, kappas, self.fit.form)
        posed = self._sum(*terms)

        def y_outward(y: Array, x: Array) -> list[Array]:
            found = posed.problem.y_outward(y, x)
            return unmerged(found if len(terms[0]) > 1 else [found])

        return posed._replace(problem=replace(posed.problem, y_outward=y_outward))

    def _sum(self, regs: list[Any], Ls: list[Any], kappas: list[Any]) -> Posed:
        fit, form, kappas = self.fit, self.fit.form, list(map(_checked_kappa, kappas))
        operators = [None if L is None else _taking_x(as_operator(L, "L"), form) for L in Ls]
        grid, units = form.shape, self._A_spectrum.units
        if len(grid) == 1 + form.has_columns:  # A is flat, so L may know better
            grid = max((L.in_shape for L in operators if L is not None), key=len, default=grid)
        if (grid := kinds.parts_shape(grid, form.is_complex)) != fit.A.in_shape:
            fit = replace(fit, A=replace(fit.A, symbol=None))
        shared = {field: getattr(fit, field) for field in LeastSquares.__dataclass_fields__}
        shared |= {"A_spectrum": self._A_spectrum, "box": self._box, "grid": grid}
        shared["unevenness"] = 1.0 if units is None else float(fit.backend.xp.max(units))
        are_exact = [kappa in (None, math.inf) for kappa in kappas]
        given = enumerate(zip(regs, operators, are_exact, strict=True))
        terms = [self._term(index, *term, shared) for index, term in given]
        problem, kappa = combined(terms, kappas)
        held = itertools.compress(terms, are_exact)
        return Posed(problem, kappa, [term for term in held if term.reg.constraint])

    def _term(
        self, index: int, reg: Any, L: Operator | None, is_exact: bool, shared: dict[str, Any]
    ) -> Problem:
        """To copy or to scale the entries of a relaxed y would change the problem."""
        backend, form = self.fit.backend, self.fit.form
        groups = reg.groups if type(reg) is L21 else None
        key = index, groups, type(reg) is Box
        if groups is not None and form.has_columns:
            count, lam = form.shape[-1], reg.lam
            lam = lam if isinstance(lam, float) else backend.xp.repeat(lam, count)
            reg = replace(reg, lam=lam, groups=(groups := groups.for_columns(count)))
        copied = groups if groups and groups.overlap and is_exact and not self._needs_prox else None
        if key not in self._coupled:
            self._coupled[key] = self._couple(
                L, shared["grid"], copied, type(reg) is Box and is_exact
            )
        bound, L_spectrum, is_complex, y_outward, row_scales = self._coupled[key]
        reg = replace(reg, groups=copied.of_copies()) if copied else reg
        if type(reg) is Box:
            reg = Box(*(for_each_column(s, bound.out_shape, form) for s in (reg.low, reg.high)))
        problem = Problem(
            **shared,
            L=bound,
            reg=bind_regularizer(reg, backend, bound.out_shape[is_complex:], is_complex),
            L_spectrum=L_spectrum,
            standard_form=L is None and not copied,
            y_outward=y_outward,
        )
        if type(reg) is not Box:
            return problem
        sides = reg.sides(backend, bound.out_shape)
        if bound.differences:
            sides = sides.freed(_padding(bound))
        sides = sides if row_scales is None else sides.scaled(row_scales)
        size = problem.size_of_x * L_spectrum.typical
        return replace(problem, reg=sides.indicator(backend.scalar(_LEAST_SIDE * size)))

    def _couple(self, L: Operator | None, grid: Any, copied: Any, evens_rows: bool) -> _Coupled:
        backend, shape, is_complex = self.fit.backend, self.fit.A.in_shape, self.fit.form.is_complex
        bound, copier, scales = identity(backend, shape), None, None
        if L is not None:
            kind = kinds.kinds_for_x(L, backend, "L", is_complex)
            bound, is_complex = kinds.bind(L, backend, "L", kind), kind.image
        plain = bound.on_shape(shape)
        if copied:
            copier = copied.copier(backend, bound.out_shape[is_complex:], is_complex)
            bound = copier.after(bound)
        elif evens_rows and not bound.symbol:  # as each constraint comes in its own units
            rows = bound.transposed()
            if (units := column_units(rows, column_squares(rows))) is not None:
                bound = bound.with_rows_scaled(scales := 1 / units)

        def y_outward(y: Array, x: Array) -> Array:
            if copier:
                y = from_copies(copier, y, plain.forward(x, backend.empty(plain.out_shape)))
            return kinds.outward(backend, y if scales is None else y / scales, is_complex)

        symbol = bound.symbol if bound.in_shape == grid or bound.gain else None
        measured = _within_range(self.fit, spectrum(bound, "L").on_shape(backend.xp, shape), "L")
        bound = replace(bound.on_shape(shape), symbol=symbol)
        return _Coupled(bound, measured, is_complex, y_outward, scales)


def _padding(gradient: BoundOperator) -> Array:
    """1 at the zero that ends each line of differences."""
    assert gradient.differences
    is_last = np.zeros(gradient.out_shape, bool)
    for own, axis in zip(is_last, gradient.differences.axes, strict=True):
        own.swapaxes(0, axis)[-1] = True
    return gradient.backend.from_host(is_last)


def regularized(
    A: Any,
    b: Array,
    reg: Any,
    L: Any,
    bounds: Any,
    x0: Array | None,
    weights: Array | None,
    data_name: str = "b",
) -> Problem:
    """With a single regulariser and no loss."""
    fit = least_squares(A, b, x0, weights, data_name, real=bounds is not None)
    return Posing(fit, L, None, bounds)(reg).problem


def _each(given: Any, name: str, count: int) -> list[Any]:
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ValueError(f"{name} has {len(given)} entries for {count} regularisers: give one each")
    return list(given)


def _checked_kappa(kappa: Any) -> float | None:
    if kappa is None or (not getattr(kappa, "ndim", 0) and kappa == math.inf):
        return kappa
    return _checks.positive(kappa, "kappa")


def _taking_x(L: Operator, form: Form) -> Operator:
    """With several right-hand sides, L may act on each x or on all of them."""
    if form.has_columns and _checks.shapes_fit(L.in_shape, form.shape[:-1]):
        return on_columns(L, form.shape[-1])
    if not _checks.shapes_fit(L.in_shape, form.shape):
        raise ValueError(f"L takes shape {L.in_shape}, but A takes shape {form.shape}")
    return L


def _spectrum_of_A(fit: LeastSquares) -> Spectrum:
    backend = fit.backend
    if fit.weighting and fit.unweighted.preconditioner:
        found = spectrum(fit.unweighted, "A").scaled(fit.weighting.mean_root)
    else:
        found = spectrum(fit.A, "A")
    if _within_range(fit, found, "A").largest:
        check_scale(backend, fit.given_norm * found.largest, "A times b", room=1e5)
        check_scale(backend, fit.given_norm / found.largest, "b over A", room=1e3)
    return found


def _within_range(fit: LeastSquares, measured: Spectrum, name: str) -> Spectrum:
    backend = fit.backend
    check_scale(backend, measured.largest, name)
    check_scale(backend, measured.norm(backend.xp), name)
    return measured
