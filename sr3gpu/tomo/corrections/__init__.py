"""From a row's line integrals to ones that a model of straight rays can fit."""

from sr3gpu.tomo.corrections.base import Correction, Evidence, SampleRows
from sr3gpu.tomo.corrections.hardening import Hardening
from sr3gpu.tomo.corrections.metal import Metal
from sr3gpu.tomo.corrections.preprocessing import Preprocessing, is_usable
from sr3gpu.tomo.corrections.rings import Rings
from sr3gpu.tomo.corrections.sampling import Sampler
from sr3gpu.tomo.corrections.starved import CountWeights

SWITCH, RINGS, OUTLIERS = ("auto", "on", "off"), ("auto", "strong", "all", "off"), ("auto", "off")

CORRECTIONS: tuple[type[Correction], ...] = (Rings, Metal, CountWeights, Hardening)
"""In the order in which they are sought and applied."""
