"""The terms (weight/2)‖gap‖² that tie Lx to a regularised y."""

from abc import ABC, abstractmethod

from sr3gpu._types import Array, Scalar
from sr3gpu.operators import BoundOperator
from sr3gpu.regularizers import BoundRegularizer


class Coupling(ABC):
    """Keeps v = Lx + shift up to date as x moves, with the gap a function of v."""

    def __init__(self, L: BoundOperator, reg: BoundRegularizer, weight: float, x: Array) -> None:
        self.backend, self.L, self.reg, self.weight = L.backend, L, reg, weight
        self.v = L.forward(x, L.backend.empty(L.out_shape))
        self._Lp, self._pull = L.backend.empty(L.out_shape), L.backend.empty(L.in_shape)

    @abstractmethod
    def gap(self) -> Array: ...

    def pull(self) -> Array:
        """Lᵀ·gap."""
        return self.L.adjoint(self.gap(), self._pull)

    def look_along(self, p: Array) -> Scalar:
        """Take in the next direction, and return ‖Lp‖²."""
        self._Lp = self.L.forward(p, self._Lp)
        return self.backend.dot(self._Lp, self._Lp)

    def move(self, t: Scalar) -> None:
        self.v = self.backend.axpby(1, self.v, t, self._Lp, out=self.v)

    def follow(self, p: Array) -> None:
        """Move by the whole of p, which needs no look along it."""
        self._Lp = self.L.forward(p, self._Lp)
        self.move(1)


class EliminatedCoupling(Coupling):
    """y = prox(v) follows x, and the gap is v − y. With no shift, this is SR3's term."""

    def __init__(self, L: BoundOperator, reg: BoundRegularizer, weight: float, x: Array) -> None:
        super().__init__(L, reg, weight, x)
        self._gap = L.backend.empty(L.out_shape)
        self._clamp = reg.clamp(1 / weight) if reg.clamp else None
        self._moved = None if reg.clamp else L.backend.empty(L.out_shape)

    def y(self) -> Array:
        """Valid until the next call of any method."""
        return self.reg.prox(self.v, 1 / self.weight, self._gap)

    def gap(self) -> Array:
        if self._clamp:
            return self.backend.clamp(self.v, self._clamp, self._gap)
        return self.backend.axpby(1, self.v, -1, self.y(), self._gap)

    def resistance(self, t: Scalar) -> Scalar:
        """⟨Lp, gap⟩ once x has moved by tp."""
        backend = self.backend
        if self._clamp:
            return backend.clamped_dot(self.v, t, self._Lp, self._clamp)
        moved = backend.axpby(1, self.v, t, self._Lp, self._moved)
        y = self.reg.prox(moved, 1 / self.weight, self._gap)
        return backend.dot(self._Lp, backend.axpby(1, moved, -1, y, self._gap))

    def update_multiplier(self, x: Array) -> None:
        """The method of multipliers: shifting by the gap removes the relaxation, in the limit."""
        self.v = self.backend.axpby(1, self.L.forward(x, self._Lp), 1, self.gap(), self.v)

    def shift_by(self, multiplier: Array) -> None:
        self.v = self.backend.axpby(1, self.v, 1 / self.weight, multiplier, self.v)


class SplitCoupling(Coupling):
    """ADMM's term. y and the scaled multiplier u rest while x moves, and the gap is Lx − y + u.
    Any `shift` is part of Lx.

    Attributes:
        scales: If not None, each entry's weight is multiplied by the square of its scale. Then L,
            y and u hold the scales, and `plain` takes them out.
    """

    def __init__(
        self,
        L: BoundOperator,
        reg: BoundRegularizer,
        weight: float,
        x: Array,
        z: Array | None = None,
        scales: Array | None = None,
        shift: Array | None = None,
    ) -> None:
        super().__init__(L, reg, weight, x)
        backend, shape, self._shift = L.backend, L.out_shape, shift
        self.y = backend.copy(self._shifted(self.v), backend.empty(shape))
        self.u = (
            backend.zeros(shape)
            if z is None
            else backend.scale(1 / weight, z, backend.empty(shape))
        )
        self.v = backend.copy(self.u, self.v)
        self.scales: Array | None = None
        self._plain_L, self._plain_reg = L, reg
        if scales is not None:
            self.rescale(scales)
        self.update(over_relaxation=1)

    def _shifted(self, Lx: Array) -> Array:
        return Lx if self._shift is None else self.backend.axpby(1, Lx, 1, self._shift, Lx)

    @property
    def can_rescale(self) -> bool:
        return self._plain_reg.in_units is not None

    def rescale(self, scales: Array) -> None:
        """Change the scales, keeping y, the mismatch and the multiplier."""
        assert self._plain_reg.in_units is not None
        scales, self.reg = self._plain_reg.in_units(scales)
        factors = scales if self.scales is None else scales / self.scales
        self.L, self.scales = self._plain_L.with_rows_scaled(scales), scales
        mismatch, self.y, self.u = factors * (self.v - self.u), factors * self.y, self.u / factors
        self.v = mismatch + self.u

    def plain(self, array: Array) -> Array:
        return array if self.scales is None else array / self.scales

    def y_and_z(self) -> tuple[Array, Array]:
        """The plain y, and the multiplier, which is a subgradient of R there."""
        u = self.u if self.scales is None else self.scales * self.u
        return self.plain(self.y), self.weight * u

    def gap(self) -> Array:
        return self.v

    def mismatch(self) -> Array:
        """Lx − y, which like `Lx` is valid until the next call of any method."""
        return self.backend.axpby(1, self.v, -1, self.u, self._Lp)

    def Lx(self) -> Array:
        mismatch = self.mismatch()
        return self.backend.axpby(1, self.y, 1, mismatch, mismatch)

    def catch_up(self, x: Array) -> None:
        """Work Lx out afresh, as the steps that it follows may have been lost in x's rounding."""
        Lx = self._shifted(self.L.forward(x, self.v))
        self.v = self.backend.combine(1, Lx, -1, self.y, 1, self.u, self.v)

    def multiplier_pull(self) -> Array:
        return self.L.adjoint(self.u, self._pull)

    def update(self, over_relaxation: float) -> None:
        """The y-step and the multiplier step."""
        if self.reg.clamp:
            args = self.v, self.y, self.u, over_relaxation, self.reg.clamp(1 / self.weight)
            self.v, self.y, self.u = self.backend.split_update(*args)
            return
        axpby = self.backend.axpby
        mismatch = axpby(1, self.v, -1, self.u, self.v)
        target = axpby(1, axpby(over_relaxation, mismatch, 1, self.u, self.u), 1, self.y, self.u)
        y = self.reg.prox(target, 1 / self.weight, self._Lp)
        self.u = axpby(1, target, -1, y, self.u)
        mismatch = axpby(1, mismatch, 1, axpby(1, self.y, -1, y, self.y), self.v)
        self.v, self.y, self._Lp = axpby(1, mismatch, 1, self.u, self.v), y, self.y

    def reweigh(self, weight: float) -> None:
        """Change the weight, keeping the multiplier weight·u."""
        factor, self.weight = self.weight / weight, weight
        self.v = self.backend.axpby(1, self.v, factor - 1, self.u, out=self.v)
        self.u = self.backend.scale(factor, self.u, out=self.u)
