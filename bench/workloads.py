"""The simulated scans that benchmarks run on. SR3GPU_QUICK_BENCH=1 makes everything tiny."""

import os
from typing import Any

import numpy as np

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


def distance(x: Any, wanted: np.ndarray) -> float:
    """The relative error. It avoids BLAS, whose threads would spin on into a timing."""
    return float(np.sqrt(np.sum((np.ravel(x) - wanted.ravel()) ** 2) / np.sum(wanted**2)))
