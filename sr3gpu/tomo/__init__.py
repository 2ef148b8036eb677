"""Computed tomography: geometry, projector, reconstruction and scan files."""

from sr3gpu.tomo.center import find_center
from sr3gpu.tomo.fbp import fbp
from sr3gpu.tomo.geometry import FanBeam, ParallelBeam
from sr3gpu.tomo.io import Scan, load
from sr3gpu.tomo.projector import Projector
from sr3gpu.tomo.reconstruction import Reconstruction, reconstruct
from sr3gpu.tomo.volume import reconstruct_volume

__all__ = [
    "FanBeam",
    "ParallelBeam",
    "Projector",
    "Reconstruction",
    "Scan",
    "fbp",
    "find_center",
    "load",
    "reconstruct",
    "reconstruct_volume",
]
