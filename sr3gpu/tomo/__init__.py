"""Computed tomography: geometry, projector, reconstruction and scan files."""

from sr3gpu.tomo.alignment.center import find_center
from sr3gpu.tomo.checking.diagnosis import FitWarning
from sr3gpu.tomo.checking.fit import Fit
from sr3gpu.tomo.geometry import ConeBeam, FanBeam, ParallelBeam, VectorGeometry
from sr3gpu.tomo.io import Scan, load
from sr3gpu.tomo.pipeline.arrays import align, check_fit, correct
from sr3gpu.tomo.projection import Projector
from sr3gpu.tomo.projection.fbp import fbp
from sr3gpu.tomo.reconstruction import Reconstruction, reconstruct
from sr3gpu.tomo.volume import reconstruct_volume

__all__ = [
    "ConeBeam",
    "FanBeam",
    "Fit",
    "FitWarning",
    "ParallelBeam",
    "Projector",
    "Reconstruction",
    "Scan",
    "VectorGeometry",
    "align",
    "check_fit",
    "correct",
    "fbp",
    "find_center",
    "load",
    "reconstruct",
    "reconstruct_volume",
]
