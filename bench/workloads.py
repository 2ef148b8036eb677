"""The simulated scans that benchmarks run on. SR3GPU_QUICK_BENCH=1 makes everything tiny."""

import collections
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

import sr3gpu as sg

QUICK = bool(os.environ.get("SR3GPU_QUICK_BENCH"))


def full(value: Any, quick: Any) -> Any:
    return quick if QUICK else value


def geometry(size: int, views: int) -> sg.tomo.ParallelBeam:
    """Slightly irregular angles, as a real stage gives, so that no symmetry can be used."""
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, views)
    return sg.tomo.ParallelBeam((np.arange(views) + jitter) * np.pi / views, size)


def noisy_scan(
    size: int, views: int, dtype: str = "float32"
) -> tuple[sg.tomo.Projector, np.ndarray]:
    """A projector, and the phantom's sinogram with 1% noise."""
    A = sg.tomo.Projector(geometry(size, views))
    clean = A @ sg.problems.shepp_logan(size).astype(dtype)
    noise = np.random.default_rng(0).standard_normal(clean.shape).astype(dtype)
    return A, clean + 0.01 * np.linalg.norm(clean) / np.linalg.norm(noise) * noise


RESTORATIONS = ("denoising", "deblurring", "inpainting")


def restoration(task: str, size: int) -> tuple[sg.LinearOperator, np.ndarray, sg.L21]:
    """An operator that the solver knows nothing of, the phantom as it leaves it, and a fair λ."""
    rng, shape = np.random.default_rng(0), (size, size)
    kept = rng.random(shape) < 0.5
    blur = functools.partial(scipy.ndimage.gaussian_filter, sigma=1.5, mode="constant")
    apply, noise, lam = {
        "denoising": (lambda x: x, 0.1, 0.1),
        "deblurring": (
            blur,
            0.01,
            2e-3,
        ),
        "inpainting": (lambda x: kept * x, 0.02 * kept, 0.01),
    }[task]
    b = apply(sg.problems.shepp_logan(size).astype(float)) + noise * rng.standard_normal(shape)
    return sg.LinearOperator(apply, apply, shape, shape), b, sg.L21(lam)


def counted(A: Any) -> tuple[sg.LinearOperator, collections.Counter]:
    """A matrix or operator as an opaque one, and the count of its products."""
    counts: collections.Counter = collections.Counter()

    def product(name: str, operator: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: (counts.update([name]), operator @ x)[1]

    transpose = A.T.tocsr() if hasattr(A, "tocsr") else A.T
    shapes = getattr(A, "in_shape", A.shape[1]), getattr(A, "out_shape", A.shape[0])
    return sg.LinearOperator(product("A", A), product("Aᵀ", transpose), *shapes), counts


def distance(x: Any, wanted: np.ndarray) -> float:
    """The relative error. It avoids BLAS, whose threads would spin on into a timing."""
    return float(np.sqrt(np.sum((np.ravel(x) - wanted.ravel()) ** 2) / np.sum(wanted**2)))


def least_error(error_at: Callable[[float], float], lam: float) -> float:
    """The best of a sweep in steps of √2, which goes each way until the error has clearly risen."""
    errors = [error_at(lam)]
    for factor in (2**0.5, 2**-0.5):
        for power in range(1, 13):
            errors.append(error_at(lam * factor**power))
            if errors[-1] > 1.01 * min(errors):
                break
    return min(errors)


def python(code: str, *args: Any, **settings: str) -> str:
    """The output of a new process, which may keep its bytecode as an installed package does."""
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **settings}
    command = [sys.executable, "-c", code, *map(str, args)]
    return subprocess.check_output(
        command, cwd=Path(__file__).parents[1], env=environment, text=True
    )


# Linux lets a child inherit its parent's `ru_maxrss`.
_PRINT_PEAK = """
import pathlib, re, resource
if (status := pathlib.Path("/proc/self/status")).exists():
    print(int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) / 2**20)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30)
"""


def peak_memory_of(code: str, *args: Any) -> float:
    """In GiB, for a whole process."""
    return float(python(code + _PRINT_PEAK, *args))
