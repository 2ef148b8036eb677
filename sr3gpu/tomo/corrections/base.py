"""What a correction is, and what it is found from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sr3gpu._types import Array
from sr3gpu.tomo.geometry import PlanarGeometry


class SampleRows(NamedTuple):
    """Sinograms in every view, (view, slice, detector), with the most typical first. Their outliers
    are masked, and their air is at 0."""

    slices: list[int]
    stack: np.ndarray
    weights: np.ndarray
    zingers: int = 0
    bad_views: tuple[int, ...] = ()


class Evidence(NamedTuple):
    """The functions read their rows when they are called."""

    geometry: PlanarGeometry  # calibrated, and of all the views
    views: slice  # those in use
    is_circular_orbit: bool
    typical: SampleRows
    densest: Callable[[], SampleRows | None]  # the row with the most starved rays, if any are
    midplane: Callable[[], tuple[SampleRows, float]]  # those most like fans, and their cone's blur


class Row(NamedTuple):
    """A sinogram on its way through the corrections, in NumPy or CuPy."""

    values: Array
    weights: Array
    center: float
    seen: np.ndarray  # which views hold any data


@dataclass(frozen=True)
class Correction(ABC):
    """Its fields are what was found, which the recipe stores. Its `kind` names it there, and is the
    keyword that overrules it, if there is one."""

    kind: ClassVar[str]

    @classmethod
    @abstractmethod
    def find(cls, evidence: Evidence, rule: Any, earlier: Collection[str]) -> Self | None:
        """Given the user's rule or "auto", and the kinds that have been found before it."""

    def measure(self, row: Row) -> tuple[Array, ...]:
        """What `apply` needs on the host. It is taken before any correction, for one transfer."""
        return ()

    def apply(self, row: Row, measured: list[np.ndarray]) -> Row:
        return row

    def finding(self) -> tuple[str, str] | None:
        """What the user is told, as a label and the rest of its sentence."""
        return None
