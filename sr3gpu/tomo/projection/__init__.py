"""The projector, its preconditioner and its data, and filtered back-projection."""

from sr3gpu.tomo.projection.data import ProjectionData, binned, uniform_bounds
from sr3gpu.tomo.projection.projector import Projector
from sr3gpu.tomo.projection.resampling import moved_sideways, resampled
