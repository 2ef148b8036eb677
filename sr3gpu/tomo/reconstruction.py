"""A sinogram to an image, by total-variation regularisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import backend_for, on_input_device, to_host
from sr3gpu.operators import Gradient
from sr3gpu.regularizers import L21
from sr3gpu.solvers.admm import solve_original
from sr3gpu.solvers.driver import Callback, Driver
from sr3gpu.solvers.problem import regularized
from sr3gpu.solvers.result import Result, Status
from sr3gpu.solvers.scales import automatic_kappa
from sr3gpu.solvers.sr3 import solve_relaxed
from sr3gpu.tomo.fbp import fbp
from sr3gpu.tomo.geometry import Geometry, checked_sinogram
from sr3gpu.tomo.projector import Projector

METHODS = ("sr3", "admm", "fbp")
_SHARPNESS = 500  # leaves the image within about 1% of the unrelaxed one


@dataclass(frozen=True, kw_only=True)
class Reconstruction(Result):
    """A `Result` whose `x` is the image, with the `lam` that made it."""

    lam: float | None


@on_input_device
def reconstruct(
    sinogram: Array,
    geometry: Geometry,
    lam: float | None = None,
    shape: int | Shape | None = None,
    pixel_size: float | None = None,
    method: str = "sr3",
    *,
    bounds: tuple[Any, Any] | None = None,
    weights: Array | None = None,
    x0: Array | None = None,
    tol: float = 1e-2,
    max_iter: int = 2000,
    callback: Callback | None = None,
    progress: bool = False,
) -> Reconstruction:
    """Minimise ½‖Ax − b‖² + λ·(isotropic TV), relaxed so little that the picture does not suffer.

    Args:
        sinogram: Line integrals, (angle, detector). The solve stays in its namespace and dtype.
        lam: The weight λ of the total variation.
        shape: As for `Projector`, like `pixel_size`.
        method: ``"sr3"``; ``"admm"`` for no relaxation at all; or ``"fbp"`` for filtered
            back-projection, which needs no λ.

    The other arguments are those of `sr3`.
    """
    _checks.choice(method, "method", METHODS)
    A = Projector(geometry, shape, pixel_size)
    sinogram = checked_sinogram(sinogram, geometry)
    if method == "fbp":
        image = fbp(
            sinogram if weights is None else _filled(sinogram, weights), geometry, shape, pixel_size
        )
        return Reconstruction(
            x=image, status=Status.CONVERGED, iterations=0, inner_iterations=0, history={}, lam=None
        )
    if lam is None:
        raise ValueError("lam is needed: the weight of the total variation")

    reg, driver = L21(lam), Driver(method, tol, max_iter, callback, progress)
    problem = regularized(
        A, sinogram, reg, Gradient(A.in_shape), bounds, x0, weights, data_name="sinogram"
    )
    if method == "admm":
        result = solve_original(problem, driver)
    else:
        result = solve_relaxed(problem, automatic_kappa(problem, _SHARPNESS), "auto", driver)
    return Reconstruction(**vars(result), lam=reg.lam)


def _filled(sinogram: Array, weights: Array) -> Array:
    """The sinogram with each masked datum interpolated between its neighbours in the same view."""
    backend = backend_for(sinogram)
    weights = _checks.real_array(weights, "weights")
    _checks.same_place(weights, "weights", backend.xp, backend.device)
    valid = to_host(_checks.shaped(weights, "weights", sinogram.shape, "sinogram has") != 0)
    if valid.all():
        return sinogram
    filled, columns = np.array(to_host(sinogram)), np.arange(valid.shape[1])
    for view, known in zip(filled, valid, strict=True):
        view[:] = np.interp(columns, columns[known], view[known]) if known.any() else 0
    return backend.from_host(filled)
