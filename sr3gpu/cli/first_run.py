"""Numba compiles on one core. So on a first run, a second process fills its cache with the loops
that a reconstruction reaches last."""

import contextlib
import gc
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu import tomo
from sr3gpu.backends import backend_for
from sr3gpu.backends.records import Clamp, Differences
from sr3gpu.regularizers import L21

_HOME = str(Path(__file__).parents[2])
_HELPER = f"import sys; sys.path[0] = sys.argv[1]; import {__name__} as m; m.compile_late_loops()"
_WIDE = 512  # pixels and views, for which the Fourier-slice projector is chosen


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """It does nothing unless a loop is missing from the cache."""
    from numba.core import event

    from sr3gpu.backends.cpu.threads import thread_count

    class Listener(event.Listener):
        depth, was_collecting, may_start = 0, gc.isenabled(), thread_count() > 1

        def on_start(self, event: Any) -> None:
            self.depth += 1
            gc.disable()  # which would take a fifth of the compiler's time
            if self.may_start:
                self.may_start = False
                with contextlib.suppress(OSError):
                    stack.enter_context(_helper())

        def on_end(self, event: Any) -> None:
            self.depth -= 1
            if not self.depth and self.was_collecting:
                gc.enable()

    with contextlib.ExitStack() as stack, event.install_listener("numba:compile", Listener()):
        yield


@contextlib.contextmanager
def _helper() -> Iterator[None]:
    """If it fails or is late, the run compiles those loops itself."""
    nowhere = subprocess.DEVNULL
    command = [sys.executable, "-c", _HELPER, _HOME]
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as process:
        try:
            yield
        finally:
            process.kill()


def compile_late_loops() -> None:
    gc.disable()
    volume = np.ones((2, 16, 16), np.float32)
    backend, image, along = backend_for(volume), volume[0], Differences((0, 1), (1.0, 1.0))
    backend.cosine_filter(image, image.shape)(image, image)
    backend.variation_slope(image, backend.scalar(0), image, along, Clamp(1.0, 2))
    backend.multiply(image, image, image)
    reg = L21(1).bound_to(backend, volume.shape)
    reg.value(reg.prox(volume, 1.0, backend.empty(volume.shape)))

    beam = tomo.ParallelBeam(np.arange(_WIDE) * np.pi / _WIDE, _WIDE)
    A = tomo.Projector(beam.changed(use_fourier_projector=True))
    A.T @ (A @ np.ones(A.in_shape, np.float32))
    backend.cosine_filter(volume, volume.shape)(volume, volume)
