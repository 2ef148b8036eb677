"""From a row's line integrals to ones that a model of straight rays can fit."""

from sr3gpu.tomo.corrections.base import Correction
from sr3gpu.tomo.corrections.hardening import Hardening
from sr3gpu.tomo.corrections.metal import Metal
from sr3gpu.tomo.corrections.rings import Rings
from sr3gpu.tomo.corrections.starved import CountWeights

__all__ = ["CORRECTIONS", "CountWeights", "Hardening", "Metal", "Rings"]

SWITCH, RINGS, OUTLIERS = ("auto", "on", "off"), ("auto", "strong", "all", "off"), ("auto", "off")

CORRECTIONS: tuple[type[Correction], ...] = (Rings, Metal, CountWeights, Hardening)
"""In the order in which they are sought and applied."""
