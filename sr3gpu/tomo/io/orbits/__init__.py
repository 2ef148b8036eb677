"""How a scan's rows make up the geometry of its whole detector."""

from sr3gpu.tomo.io.orbits.circle import Circle
from sr3gpu.tomo.io.orbits.laminography import Laminography
from sr3gpu.tomo.io.orbits.vectors import Vectors

ORBITS: tuple[type[Circle], ...] = (Vectors, Laminography, Circle)
"""A scan has the first that recognises its contents."""
