"""What is decided once for a scan, so that its slices agree and its run can be repeated."""

from dataclasses import dataclass, field
from typing import Any

from sr3gpu.tomo.choosing.chooser import NONNEGATIVE
from sr3gpu.tomo.corrections import CORRECTIONS, Preprocessing
from sr3gpu.tomo.geometry import Domain
from sr3gpu.tomo.pipeline.calibration import Calibration
from sr3gpu.tomo.priors import Prior

Known = dict[str, Any]
"""Decisions that need not be made again, under their names in `Recipe.decisions`."""


@dataclass(frozen=True)
class Solver:
    """What a single solve would take from its own data, and all slabs must share."""

    nonnegative: bool = False
    kappa: float | None = None
    use_fourier_projector: bool = False
    strength: float = 0.0  # of the prior, from which a slab's halo follows

    @property
    def bounds(self) -> tuple[float, None] | None:
        return NONNEGATIVE if self.nonnegative else None


@dataclass(frozen=True)
class Trials:
    """What the prior was chosen by. `lam` is the choice from the curve, for one slice by itself."""

    lam: float | None = None
    lams: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    variations: tuple[float, ...] = ()
    step_lengths: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Recipe:
    """Rows and columns are those of the binned scan. Filtered back-projection has no `prior`."""

    partition: str
    preprocessing: Preprocessing
    calibration: Calibration
    domain: Domain
    is_truncated: bool = False  # the object, by the detector's ends
    prior: Prior | None = None
    solver: Solver = Solver()
    trials: Trials = Trials()

    def decisions(self) -> Known:
        steps = self.preprocessing
        measured = "phase", "air", "blank_views", "bad_views", "reference_rms"
        return {
            **{name: getattr(self, name) for name in ("partition", "domain", "is_truncated")},
            **{name: getattr(self.domain, name) for name in ("size", "padded_size")},
            **{name: getattr(steps, name) for name in measured},
            **{kind.kind: steps.get(kind) for kind in CORRECTIONS},
            **vars(self.calibration),
            **({"prior": self.prior, **vars(self.solver)} if self.prior else {}),
        }
