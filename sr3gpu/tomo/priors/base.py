"""Total variation, and the priors that start from its solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from sr3gpu._types import Array, Shape
from sr3gpu.operators import Gradient
from sr3gpu.solvers.problem import Problem

_THINNEST_HALO, _THICKEST_HALO = 4, 24  # slices


@dataclass(frozen=True)
class Prior(ABC):
    """Attributes:
    kind: Its name in a stored recipe.
    z_spacing: The distance between slices in pixels, if it couples them.
    """

    kind: ClassVar[str]
    lam: float
    z_spacing: float | None = None

    @abstractmethod
    def pilot(self) -> "TV":
        """The total variation that is solved for first."""

    def scaled(self, factor: float) -> Self:
        return replace(self, lam=factor * self.lam)

    def halo(self, strength: float) -> int:
        """The depth at which a cut between slices changes them by about 0.5%, as measured on noisy
        phantoms. `strength` is that of the `Reconstructor`."""
        if self.z_spacing is None:
            return 0
        reach = _THINNEST_HALO * max(strength, 1) ** 0.5 / min(self.z_spacing, 1) ** 0.75
        return min(round(reach), _THICKEST_HALO)

    def fixed(self, reference: Callable[[], Array]) -> Self:
        """With all that a solve would take from its own data taken from that image instead, so
        that the slabs of a volume agree."""
        return self


@dataclass(frozen=True)
class TV(Prior):
    """λ·Σ‖∇x‖ (Rudin, Osher and Fatemi, 1992)."""

    kind = "tv"

    def pilot(self) -> "TV":
        return self

    def gradient(self, shape: Shape) -> Gradient:
        if self.z_spacing is None or len(shape) == 2 or shape[0] == 1:
            return Gradient(shape, (-2, -1))
        return Gradient(shape, spacing=(self.z_spacing, 1, 1))

    def coarsened(self) -> "TV":
        """For pixels that are twice as wide, in the same slices."""
        return TV(self.lam, self.z_spacing and self.z_spacing / 2)


@dataclass(frozen=True)
class Refinement(Prior):
    """A convex prior that is built from a reference image, the solution for its `pilot`.

    Attributes:
        option, on, off: The keyword that asks for it, and its two values besides "auto".
        label: What messages call it.
        lam_ratio: Its best λ over the pilot's.
        least_step: The `validation_step_length` above which it is chosen.
    """

    option: ClassVar[str]
    on: ClassVar[str] = "on"
    off: ClassVar[str] = "off"
    label: ClassVar[str]
    lam_ratio: ClassVar[float]
    least_step: ClassVar[float]

    @classmethod
    def after(cls, pilot: Prior) -> Self:
        return cls(cls.lam_ratio * pilot.lam, pilot.z_spacing)

    def pilot(self) -> TV:
        return TV(self.lam / self.lam_ratio, self.z_spacing)

    @abstractmethod
    def pose(self, pilot: Problem, reference: Array) -> Problem:
        """The pilot's problem, with this regulariser and its operator."""
