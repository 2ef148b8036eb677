"""Steps of ADMM towards argmin (c/2)‖x − anchor‖² − ⟨force, x⟩ + R(Lx), for an anchor and a force
that change as it runs.

No step needs A, and each needs one cosine filter. The rest is passes over memory, so y and the
scaled multiplier u are kept as the one array u + (1 − α)y, which is all that the next step needs.
"""

import math
from functools import cached_property

from sr3gpu._types import Array, Map
from sr3gpu.backends.records import Denoising
from sr3gpu.operators import BoundOperator, identity
from sr3gpu.regularizers import BoundRegularizer
from sr3gpu.solvers.problem import Problem

_ALPHA = 1.8  # the over-relaxation


class Splitting:
    """The term (weight/2)‖Lx − y + u‖². A finite κ relaxes R, whose prox then goes part way."""

    def __init__(
        self, L: BoundOperator, reg: BoundRegularizer, weight: float, x: Array, kappa: float
    ) -> None:
        self.L, self.reg, self.weight, self.share = L, reg, weight, 1 / (1 + weight / kappa)
        self._backend = backend = L.backend
        Lx = L.forward(x, backend.empty(L.out_shape))
        self.state = backend.scale(1 - _ALPHA, Lx, Lx)

    @cached_property
    def _gap(self) -> Array:
        return self._backend.empty(self.L.out_shape)

    @cached_property
    def _y(self) -> Array:
        return self._backend.empty(self.L.out_shape)

    def update(self, x: Array) -> Array:
        """Moves y and u. Returns Lx − y + u, which is valid until the next call of any method."""
        backend, axpby = self._backend, self._backend.axpby
        Lx = self.L.forward(x, self._gap)
        if self.reg.clamp:
            clamp = self.reg.clamp(1 / self.weight)
            gap, self.state = backend.reflect(Lx, self.state, _ALPHA, clamp, self.share)
            return gap
        target = axpby(1, self.state, _ALPHA, Lx, self.state)
        y = self._prox(target, self._y)
        gap = backend.combine(1, Lx, 1, target, -2, y, Lx)
        self.state = axpby(1, target, -_ALPHA, y, target)
        return gap

    def next_y(self, x: Array) -> Array:
        """What `update` would make of y, valid for as long as its result."""
        return self._prox(self._target(x, self._gap), self._y)

    def y_and_z(self, x: Array) -> tuple[Array, Array]:
        """The same in a new array, and the subgradient weight·u."""
        backend, shape = self._backend, self.L.out_shape
        target = self._target(x, backend.empty(shape))
        y = self._prox(target, backend.empty(shape))
        return y, backend.axpby(self.weight, target, -self.weight, y, target)

    def _target(self, x: Array, out: Array) -> Array:
        return self._backend.axpby(1, self.state, _ALPHA, self.L.forward(x, out), out)

    def _prox(self, target: Array, out: Array) -> Array:
        y, share = self.reg.prox(target, 1 / (self.share * self.weight), out), self.share
        return y if share == 1 else self._backend.axpby(share, y, 1 - share, target, y)


class Denoiser:
    """Starts from x, which it overwrites. L must have a symbol.

    Attributes:
        splittings: For R, and then for any bounds.
    """

    def __init__(self, problem: Problem, c: float, rho: float, kappa: float, x: Array) -> None:
        backend, L, reg, box = problem.backend, problem.L, problem.reg, problem.box
        self._backend, self._c, self.x, mu = backend, c, x, 0.0
        self.splittings = [prior := Splitting(L, reg, rho, x, kappa)]
        if box:
            mu = problem.L_spectrum.typical * math.sqrt(c * rho) / 2
            same = identity(backend, x.shape)
            self.splittings.append(Splitting(same, box.as_regularizer(), mu, x, math.inf))
        assert L.symbol is not None
        gains, self._tuned = 1 / (c + mu + rho * L.symbol(problem.fast_grid)), None
        if L.differences and reg.clamp:
            bounds = (box.low, box.high) if box else None
            clamp = reg.clamp(1 / rho)
            terms = Denoising(L.differences, c, rho, mu, _ALPHA, clamp, prior.share, bounds)
            self._tuned = backend.denoising_steps(gains, x.shape, terms)
        self._solve: Map = lambda x, out: backend.scale(gains, x, out)
        if gains.ndim and not self._tuned:
            self._solve = backend.cosine_filter(gains, x.shape)

    def run(self, force: Array, anchor: Array, steps: int, scratch: Array) -> Array:
        """An approximation that is exactly within the bounds, and valid until the next call.
        `force` may be overwritten."""
        if self._tuned:
            states = [splitting.state for splitting in self.splittings]
            self.x, states = self._tuned(force, anchor, self.x, states, steps)
            for splitting, state in zip(self.splittings, states, strict=True):
                splitting.state = state
        else:
            pull = self._backend.axpby(1, force, self._c, anchor, force)
            for _ in range(steps):
                self._step(pull, scratch)
        return self.splittings[1].next_y(self.x) if self.splittings[1:] else self.x

    def _step(self, pull: Array, scratch: Array) -> None:
        backend, (prior, *walls) = self._backend, self.splittings
        tension = prior.L.adjoint(prior.update(self.x), scratch)
        downhill = backend.combine(1, pull, -self._c, self.x, -prior.weight, tension, tension)
        for wall in walls:  # whose L is the identity
            downhill = backend.axpby(1, downhill, -wall.weight, wall.update(self.x), downhill)
        self.x = backend.axpby(1, self.x, 1, self._solve(downhill, downhill), self.x)

    def subgradients(self) -> list[Array]:
        return [splitting.y_and_z(self.x)[1] for splitting in self.splittings]
