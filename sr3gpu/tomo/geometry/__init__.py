"""Where a scan's rays are. A new kind of scan is a new subclass of `Geometry`."""

from sr3gpu.tomo.geometry.angles import MOST_TURNS, covered_arc, is_full_turn
from sr3gpu.tomo.geometry.base import Geometry, Grid, Resampling, overlap
from sr3gpu.tomo.geometry.checks import checked_data, checked_sinogram, image_grid
from sr3gpu.tomo.geometry.cone import ConeBeam
from sr3gpu.tomo.geometry.domain import Domain
from sr3gpu.tomo.geometry.planar import FanBeam, ParallelBeam, PlanarGeometry
from sr3gpu.tomo.geometry.vectors import VectorGeometry
