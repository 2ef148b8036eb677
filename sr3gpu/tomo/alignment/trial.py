"""A rough reconstruction, by whose fit one geometry is compared with another."""

from typing import NamedTuple

import numpy as np

from sr3gpu.solvers.driver import Driver
from sr3gpu.tomo.alignment.extent import object_radius, side_for
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.priors import TV
from sr3gpu.tomo.projection import ProjectionData, Projector
from sr3gpu.tomo.reconstructor import COLD, Reconstructor, start_at
from sr3gpu.tomo.statistics import noise_by_level

_SMOOTHING = 0.05  # of a λ that is too strong, so that the image cannot bend to a wrong geometry
_BRIEFLY = Driver("alignment", tol=1e-2, max_iter=8, warns=False, by_distance=True)


class Attempt(NamedTuple):
    """At the trial's resolution, which has `scale` of the scan's columns in each of its own.

    Attributes:
        misfit, noise: The mean squares of the residual, and of the noise in it.
    """

    data: np.ndarray
    weights: np.ndarray
    predicted: np.ndarray
    scale: float
    misfit: float
    noise: float

    @property
    def excess(self) -> float:
        return max(self.misfit - self.noise, 0)


class Trial:
    """Of one sinogram, on the CPU and at most `columns` wide. Each attempt starts from the last."""

    def __init__(
        self,
        sinogram: np.ndarray,
        weights: np.ndarray,
        geometry: PlanarGeometry,
        columns: int,
        smoothing: float = _SMOOTHING,
    ) -> None:
        self._data = sinogram.astype(np.float32)
        self._weights = None if (weights == 1).all() else weights.astype(np.float32)
        radius = object_radius(sinogram[:, None], geometry)
        side = side_for(radius, geometry.detectors, geometry.pitch)
        self._side = geometry.clear_of_the_source(side)
        self._pixels, self._start = self._side * columns / geometry.detectors + 1, COLD
        data = self._posed(geometry)
        solver = Reconstructor(data.projector)
        self._prior = TV(smoothing * solver.strong_lam(data))
        self._kappa = solver.kappa(data, self._prior)
        weights = np.ones_like(data.sinogram) if data.weights is None else data.weights
        noise = noise_by_level(data.sinogram, weights > 0)(data.sinogram)
        self._noise = float(np.average(noise**2, weights=weights))

    def _posed(self, geometry: PlanarGeometry) -> ProjectionData:
        data = ProjectionData(Projector(geometry, self._side), self._data, self._weights)
        return data.with_fourier_projector().no_wider_than(self._pixels)

    def __call__(self, geometry: PlanarGeometry, afresh: bool = False) -> Attempt:
        data, start = self._posed(geometry), COLD if afresh else self._start
        A, values = data.projector, data.sinogram
        result = Reconstructor(A).solve(data, self._prior, _BRIEFLY, kappa=self._kappa, start=start)
        self._start, predicted = start_at(result), A @ result.x
        weights = np.ones_like(values) if data.weights is None else data.weights
        misfit = float(np.average((values - predicted) ** 2, weights=weights))
        scale = A.geometry.pitch / geometry.pitch
        return Attempt(values, weights, predicted, scale, misfit, self._noise)


def rough_misfit(data: ProjectionData) -> float:
    """The sum of squares that such a reconstruction of a small volume leaves."""
    solver = Reconstructor(data.projector)
    x = solver.solve(data, TV(_SMOOTHING * solver.strong_lam(data), 1.0), _BRIEFLY).x
    return float(np.sum(data.weighted(solver.project(x) - data.sinogram) ** 2))
