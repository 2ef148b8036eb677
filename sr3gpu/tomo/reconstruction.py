"""A sinogram to an image, or a stack to a volume, by total-variation regularisation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends import backend_for, on_input_device, to_host
from sr3gpu.solvers.driver import Callback
from sr3gpu.solvers.problem.arguments import checked_weights
from sr3gpu.solvers.result import Result, Solution, StageRecord, Status
from sr3gpu.solvers.stages import WarmStart
from sr3gpu.tomo.alignment.height import domain_for
from sr3gpu.tomo.choosing.chooser import check_priors, checked_lam, choose
from sr3gpu.tomo.choosing.trial_data import TrialData
from sr3gpu.tomo.geometry import Domain, Geometry, checked_data, image_grid
from sr3gpu.tomo.priors import options_for
from sr3gpu.tomo.projection import ProjectionData, Projector, resampled, uniform_bounds
from sr3gpu.tomo.projection.fbp import fbp
from sr3gpu.tomo.reconstructor import COLD, MAX_ITER, Reconstructor, default_driver
from sr3gpu.tomo.statistics import filled


@dataclass(frozen=True, kw_only=True)
class Reconstruction(Result):
    """A `Result` whose `x` is the image or volume, with the `lam`, `across_slices` and `edges` that
    made it, and any curve behind the λ for one slice."""

    across_slices: bool = False
    edges: str = "plain"


@on_input_device
def reconstruct(
    sinogram: Array,
    geometry: Geometry,
    lam: float | str | None = None,
    shape: int | Shape | None = None,
    pixel_size: float | None = None,
    method: str = "sr3",
    *,
    across_slices: str = "auto",
    edges: str | None = None,
    row_spacing: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    weights: Array | None = None,
    x0: Array | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    callback: Callback | None = None,
    progress: bool = False,
) -> Reconstruction:
    """Minimise ½‖Ax − b‖² + λ·(isotropic TV), relaxed so little that the picture does not suffer.

    It runs Chambolle and Pock's primal–dual iteration, preconditioned by a ramp filter.

    Args:
        sinogram: Line integrals, (angle, detector), or a stack of (angle, row, detector). Slices
            that stay apart are solved in turn, and so shown to a callback.
            The solve stays in its namespace and dtype.
        lam: The weight λ of the total variation. By default it is chosen by cross-validation over
            the views; ``"pareto"`` takes the corner of the Pareto curve instead.
        shape: As for `Projector`, like `pixel_size`. If a cone's rays meet the object beyond the
            volume's ends, the slices there are solved for too, and then dropped.
        method: ``"sr3"``; ``"admm"`` for the same iteration with no relaxation at all; or
            ``"fbp"`` for filtered back-projection, which needs no λ.
        across_slices: ``"on"`` or ``"off"``: whether a stack's total variation is taken in 3-D.
            With ``"auto"`` and the default `lam`, held-out views decide; with any other it is off.
            Where rays cross slices, ``"auto"`` is on.
        edges: ``"sharp"`` solves again with less weight on the edges, and ``"plain"`` does not.
            ``"auto"`` is as above, and is the default for a stack; for a sinogram it is plain.
        row_spacing: The detector's pitch along the axis, if it is not the geometry's `spacing`.
        tol: As for `sr3`. By default the run stops once the field of view is within about 1% of
            the minimiser, which takes far fewer steps and may use a quicker projector.

    The other arguments are those of `sr3`. Unlike `reconstruct_volume`, this never adds the bound
    x ≥ 0 by itself.
    """
    height_is_given = np.size(np.asarray(shape, object)) == 3
    shape, pixel_size = image_grid(geometry, shape, pixel_size)
    sinogram, shape = checked_data(sinogram, geometry, shape)
    edges, backend = edges or ("auto" if len(shape) == 3 else "plain"), backend_for(sinogram)
    check_priors(across_slices, edges, method)
    z_spacing = geometry.z_spacing(row_spacing, pixel_size)
    if weights is not None:
        weights = checked_weights(backend, weights, geometry.data_shape(shape))
        if bool(backend.xp.any((weights == 0) & (sinogram != 0))):  # which may be NaN
            sinogram = backend.xp.where(weights > 0, sinogram, backend.scalar(0))
    _checks.finite(sinogram, "sinogram")
    sinogram, weights, geometry = resampled(sinogram, weights, geometry)
    data = ProjectionData(Projector(geometry, shape, pixel_size), sinogram, weights)
    if method == "fbp":
        return _by_fbp(data, bounds)

    domain = domain_for(data, height_is_given)
    if is_padded := domain.solved != domain.saved:
        data, x0 = data.around(range(shape[0]), domain.slices), _padded(x0, "x0", domain)
        if isinstance(bounds, tuple | list) and len(bounds) == 2:
            bounds = _padded(bounds[0], "bounds", domain), _padded(bounds[1], "bounds", domain)

    def cropping(state: Any) -> Any:
        return callback and callback(replace(state, x=domain.cropped(state.x)))

    shown = cropping if is_padded and callable(callback) else callback
    driver = default_driver(method, max_iter, callback=shown, progress=progress)
    if tol is not None:
        driver = replace(driver, tol=tol, by_distance=False)
    # Trials on a few slices cannot use bounds that are arrays for the whole volume.
    trial_bounds = bounds if len(shape) == 2 else uniform_bounds(bounds)
    options = {"across_slices": across_slices, "edges": edges}
    choice = choose(TrialData.of(data, z_spacing), checked_lam(lam), options, trial_bounds)
    prior, start = choice.prior, choice.start if len(shape) == 2 else COLD
    data = data.with_fourier_projector() if choice.use_fourier_projector and tol is None else data

    def solve(data: ProjectionData, bounds: tuple[Any, Any] | None, x0: Array | None) -> Solution:
        solver = Reconstructor(data.projector, bounds)
        begin = start if x0 is None else WarmStart(x0)
        return solver.solve(data, prior, driver, method=method, start=begin)

    is_apart = len(shape) == 3 and prior.z_spacing is None and not geometry.crosses_slices
    result = _slice_by_slice(solve, data, bounds, x0) if is_apart else solve(data, bounds, x0)
    if is_padded:
        result = replace(result, z=None)
        result = replace(result, x=domain.cropped(result.x), y=domain.cropped(result.y))
    return Reconstruction(
        **replace(result, lam=prior.lam, lam_curve=choice.curve).public(),
        across_slices=prior.z_spacing is not None,
        edges=options_for(prior)["edges"],
    )


def _volume(given: Any, name: str, shape: Shape) -> Array | None:
    """An argument as an array of that shape, or None if it is a number."""
    is_array = np.iterable(given) or bool(getattr(given, "ndim", 0))
    return _checks.spread(_checks.real_array(given, name), name, shape, "x") if is_array else None


def _padded(given: Any, name: str, domain: Domain) -> Any:
    volume = _volume(given, name, domain.saved.shape)
    return given if volume is None else domain.padded(volume)


def _slice_by_slice(
    solve: Callable[..., Solution], data: ProjectionData, bounds: Any, x0: Array | None
) -> Solution:
    """Each with its own scale and stop, or a bright slice would hide a faint one's error. The
    history is that of the slice that fared worst."""
    xp, shape, results = backend_for(data.sinogram).xp, data.projector.in_shape, []

    def part(given: Any, name: str, index: int) -> Any:
        return given if (volume := _volume(given, name, shape)) is None else volume[index, ...]

    for index in range(shape[0]):
        one, own = data.slices(index), bounds
        if one.weights is not None and not bool(xp.any(one.weights > 0)):
            raise ValueError(f"row {index} has no weight: drop it, or use across_slices='on'")
        if isinstance(bounds, tuple | list):
            own = [part(side, "bounds", index) for side in bounds]
        results.append(solve(one, own, part(x0, "x0", index)))
    worst = max(results, key=lambda result: (not result.converged, result.iterations))
    x, y = xp.stack([r.x for r in results]), xp.stack([r.y for r in results], axis=1)
    return replace(worst, x=x, y=y)


def _by_fbp(given: ProjectionData, bounds: tuple[Any, Any] | None) -> Reconstruction:
    if bounds is not None:
        raise ValueError("bounds cannot be used with the method fbp: clip its image instead")
    A, (data, weights) = given.projector, given.arrays
    if weights is not None:
        views, detectors = A.geometry.sinogram_shape
        stacks = (to_host(each).reshape(views, -1, detectors) for each in (data, weights > 0))
        rows = (stack.swapaxes(0, 1) for stack in stacks)
        mended = np.stack(list(map(filled, *rows)), axis=1)
        data = backend_for(data).from_host(mended.reshape(A.out_shape))
    image = fbp(data, A.geometry, A.in_shape, A.pixel_size)
    no_steps: dict[str, Any] = {"iterations": 0, "inner_iterations": 0, "history": {}}
    stages = (StageRecord("fbp", 0),)
    return Reconstruction(x=image, status=Status.CONVERGED, stages=stages, **no_steps)
