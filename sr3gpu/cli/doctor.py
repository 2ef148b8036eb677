"""`sr3gpu doctor`."""

import importlib.metadata
import os
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import click
import numpy as np

import sr3gpu
from sr3gpu import tomo
from sr3gpu._types import Array
from sr3gpu.backends import backend_for, devices, to_host
from sr3gpu.backends.exercises import EXERCISES, Exercise
from sr3gpu.cli.timings import timing_table
from sr3gpu.problems import shepp_logan

_LIBRARIES = ("numpy", "scipy", "numba", "array-api-compat", "h5py", "tifffile")

Check = Callable[[Array, Array], Any]


@click.command()
@click.option(
    "--size", type=click.IntRange(8), default=511, show_default=True, help="Of the test images."
)
@click.option(
    "--bench", is_flag=True, help="Then time a beamline-size slice, beside ASTRA if it is there."
)
def doctor(size: int, bench: bool) -> int:
    """Report devices and versions. On a GPU, check every kernel against the CPU and time it."""
    from sr3gpu.backends.cpu.lanes import LANES
    from sr3gpu.backends.cpu.threads import thread_count

    click.echo(
        f"sr3gpu {sr3gpu.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    click.echo(", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES))
    click.echo(
        f"CPU: {thread_count()} threads on {os.cpu_count()} processors, {LANES} vector lanes"
    )
    if obstacle := devices.cuda_obstacle():
        click.echo(f"No CUDA, so sr3gpu will use the CPU. Cause: {obstacle}.")
    failed = not obstacle and _check_gpu(size)
    if bench and not failed:
        click.echo()
        for line in timing_table("cpu" if obstacle else "cuda"):
            click.echo(line)
    return int(failed)


def _check_gpu(size: int) -> bool:
    """Whether any check fails."""
    click.echo("\n".join(devices.describe_gpus()))
    click.echo(
        f"\n{f'Check at {size}²':<20}{'dtype':<9}{'difference':>11}{'CPU ms':>10}{'GPU ms':>10}"
    )
    failures = 0
    for dtype in ("float32", "float64"):
        inputs = np.random.default_rng(0).standard_normal((2, size, size)).astype(dtype)
        for name, check, allowed in _checks(size, float(np.finfo(dtype).eps)):
            try:
                wanted, cpu_time = _timed(check, inputs, "cpu")
                found, gpu_time = _timed(check, inputs, "cuda")
                difference = max(map(_difference, found, wanted))
                passed = difference <= allowed
                figures = f"{difference:>11.1e}{1e3 * cpu_time:>10.2f}{1e3 * gpu_time:>10.2f}"
            except Exception as error:  # the report is most needed when a kernel does not run
                passed, figures = False, f"  {type(error).__name__}: {error}"
            failures += not passed
            click.echo(f"{name:<20}{dtype:<9}{figures}  {'ok' if passed else 'FAILED'}")
    click.echo(
        f"\n{failures} checks FAILED: use --device cpu, and report this."
        if failures
        else "\nAll checks passed."
    )
    return failures > 0


def _checks(size: int, eps: float) -> Iterator[tuple[str, Check, float]]:
    """Each check's name, its function of two images, and the difference that it may show."""

    def primitive(exercise: Exercise, x: Array, y: Array) -> Any:
        backend = backend_for(x)
        results = exercise(backend, x, y, backend.scalar(0.7))
        return tuple(map(backend.as_array, results if isinstance(results, tuple) else [results]))

    for name, exercise in EXERCISES.items():
        yield name, partial(primitive, exercise), 100 * eps

    geometry = tomo.ParallelBeam(
        np.linspace(0, np.pi, 4 + size // 16, endpoint=False), size, 0.48 * size
    )
    A = tomo.Projector(geometry, pixel_size=1.1)
    yield "parallel beam", lambda x, y: A.T @ (A @ x), 20 * size * eps

    fan = tomo.Projector(
        tomo.FanBeam(2 * geometry.angles, size, 2.0 * size, 3.0 * size, 0.48 * size)
    )
    yield "fan beam", lambda x, y: fan.T @ (fan @ x), 20 * size * eps
    yield "fan-beam FBP", lambda x, y: tomo.fbp(fan @ x, fan.geometry), 50 * size * eps

    sinogram = A @ shepp_logan(size)

    def solve(x: Array, y: Array) -> Array:
        data = backend_for(x).from_host(sinogram)
        return tomo.reconstruct(data, geometry, size / 100, callback=lambda s: s.iteration == 10).x

    yield "a short solve", solve, 1e5 * eps

    def slab(x: Array, y: Array) -> tuple[Array, ...]:
        volume = backend_for(x).xp.stack([x, y, x * y, x + y, x - y])
        return tuple(beam.T @ (beam @ volume) for beam in (A, fan))

    yield "slabs", slab, 20 * size * eps

    # At the default size, these pass one table of views and one sweep of a reduction's threads.
    angles = np.linspace(0, np.pi, 1 + 3 * size // 5, endpoint=False)
    many = tomo.Projector(tomo.ParallelBeam(angles, side := max(size // 8, 4)), (5, side, side))
    yield "many views", lambda x, y: many.T @ (many @ _cube(x, y, 5, side)), 50 * size * eps

    def long(x: Array, y: Array) -> tuple[Array, ...]:
        backend, v, w = backend_for(x), _cube(x, y, 5, size), _cube(y, x, 5, size)
        return backend.as_array(backend.norm(v)), backend.axpby(2, v, 3, w, backend.empty(v.shape))

    yield "long vectors", long, 100 * eps
    yield from _cone_checks(max(size // 4, 8), eps)


def _cube(x: Array, y: Array, slices: int, side: int) -> Array:
    return x[:slices, :side, None] + y[None, :side, :side]


def _cone_checks(size: int, eps: float) -> Iterator[tuple[str, Check, float]]:
    angles, shape = (
        np.linspace(0, 2 * np.pi, 4 + size // 16, endpoint=False),
        (size - 3, size, size),
    )
    cone = tomo.ConeBeam(angles, (size - 1, size), 2.0 * size, 3.0 * size, 0.48 * size)
    vectors = cone.vectors.copy()
    vectors[:, 8] = 0.1  # rows that are not level take the general kernels
    upright, rolled = (
        tomo.Projector(g, shape) for g in (cone, tomo.VectorGeometry(vectors, (size - 1, size)))
    )

    volume = partial(_cube, slices=size - 3, side=size)

    def pair(A: tomo.Projector, x: Array, y: Array) -> Array:
        return A.T @ (A @ volume(x, y))

    yield "cone beam", partial(pair, upright), 50 * size * eps
    yield "cone by vectors", partial(pair, rolled), 50 * size * eps
    yield "FDK", lambda x, y: tomo.fbp(upright @ volume(x, y), cone, shape), 100 * size * eps


def _timed(check: Check, inputs: np.ndarray, device: str) -> tuple[list[np.ndarray], float]:
    for _ in range(2):  # the first run compiles
        x, y = (devices.to_device(image.copy(), device) for image in inputs)
        devices.wait_for(x)
        started = time.perf_counter()
        results = check(x, y)
        devices.wait_for(x)
        seconds = time.perf_counter() - started
    results = results if isinstance(results, tuple) else (results,)
    return [to_host(result) for result in results], seconds


def _difference(found: np.ndarray, wanted: np.ndarray) -> float:
    difference = np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) or 1)
    return float(np.nan_to_num(difference, nan=np.inf))
