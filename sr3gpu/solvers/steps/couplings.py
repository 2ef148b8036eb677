"""The quadratics (weight/2)‖gap‖² that tie Lx to a regularised y."""

from abc import ABC, abstractmethod

from sr3gpu._types import Array, Scalar
from sr3gpu.solvers.problem.terms import Term


class Coupling(ABC):
    """Keeps v = Lx + shift up to date as x moves, with the gap a function of v.

    Attributes:
        scales: Those of the term, if any. L, R and every array then hold them.
        Lp: L times the direction in which x moves; between moves, it is workspace.
    """

    def __init__(self, term: Term, x: Array) -> None:
        self.term, self.backend = term, term.L.backend
        self.L, self.reg, self.weight, self.scales = term
        if term.scales is not None:
            self.take_scales(term.scales)
        empty = self.backend.empty
        self.v = self.L.forward(x, empty(self.L.out_shape))
        self.Lp, self._adjoint = empty(self.L.out_shape), empty(self.L.in_shape)

    @abstractmethod
    def gap(self) -> Array: ...

    def Lt(self, array: Array) -> Array:
        """Lᵀ times an array, valid until the next call."""
        return self.L.adjoint(array, self._adjoint)

    def set_direction(self, p: Array) -> None:
        self.Lp = self.L.forward(p, self.Lp)

    def move(self, t: Scalar) -> None:
        """Follow x as it moves by tp."""
        self.v = self.backend.axpby(1, self.v, t, self.Lp, out=self.v)

    def take_scales(self, scales: Array) -> None:
        assert self.term.reg.in_units is not None
        self.scales, self.reg = self.term.reg.in_units(scales)
        self.L = self.term.L.with_rows_scaled(self.scales)

    def unscaled(self, array: Array) -> Array:
        return array if self.scales is None else array / self.scales

    def as_term(self, unit: float = 1) -> Term:
        """With its present scales, and its weight in that unit."""
        return self.term._replace(weight=self.weight / unit, scales=self.scales)


class EliminatedCoupling(Coupling):
    """y = prox(v) follows x, and the gap is v − y. With no multiplier z, this is SR3's term."""

    def __init__(self, term: Term, x: Array, z: Array | None = None) -> None:
        super().__init__(term, x)
        backend, shape = self.backend, self.L.out_shape
        self._gap = backend.empty(shape)
        self._clamp = self.reg.clamp(1 / self.weight) if self.reg.clamp else None
        self._moved = None if self._clamp else backend.empty(shape)
        if z is not None:
            self.v = backend.axpby(1, self.v, 1 / self.weight, self.unscaled(z), self.v)

    def y(self) -> Array:
        """Valid until the next call of any method."""
        return self.reg.prox(self.v, 1 / self.weight, self._gap)

    def gap(self) -> Array:
        if self._clamp:
            return self.backend.clamp(self.v, self._clamp, self._gap)
        return self.backend.axpby(1, self.v, -1, self.y(), self._gap)

    def slope(self, t: Scalar) -> Scalar:
        """The term's derivative along p once x has moved by tp, over its weight: ⟨Lp, gap⟩."""
        backend = self.backend
        if self._clamp:
            return backend.clamped_dot(self.v, t, self.Lp, self._clamp)
        moved = backend.axpby(1, self.v, t, self.Lp, self._moved)
        y = self.reg.prox(moved, 1 / self.weight, self._gap)
        return backend.dot(self.Lp, backend.axpby(1, moved, -1, y, self._gap))

    def update_multiplier(self, x: Array) -> None:
        """The method of multipliers: shifting by the gap removes the relaxation, in the limit."""
        self.v = self.backend.axpby(1, self.L.forward(x, self.Lp), 1, self.gap(), self.v)
