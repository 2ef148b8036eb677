"""An emulated CuPy, under which the shipped launch code runs the shipped kernels on the CPU."""

import contextlib
import sys
from types import ModuleType, SimpleNamespace

import array_api_compat
import numpy as np
import scipy.fft

import sr3gpu.backends
from tests.support.emulator import arrays, kernels
from tests.support.emulator.arrays import counts, state

__all__ = ["counts", "emulated_cupy", "state"]

# These import CuPy, so each exists once for the real one and once for the emulator.
_PACKAGES = ("cupy", "cupyx", "array_api_compat.cupy", "sr3gpu.backends.cuda")
_PARENTS = [(array_api_compat, "cupy"), (sr3gpu.backends, "cuda")]


def _module(name, template=None, **members):
    module = ModuleType(name)
    for key in getattr(template, "__all__", []):
        value = getattr(template, key)
        if callable(value) and not isinstance(value, type):
            value = arrays.on_device(value, f"{name}.{key}".removeprefix("cupy."))
        if not isinstance(value, ModuleType) and not key.startswith("_"):
            setattr(module, key, value)
    vars(module).update(members)
    return module


def _build():
    gpu = {"name": b"Emulator", "major": 0, "minor": 0, "totalGlobalMem": 2**30}
    runtime = SimpleNamespace(
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda index: gpu,
        memGetInfo=lambda: (2**30, 2**30),
        runtimeGetVersion=lambda: 0,
        driverGetVersion=lambda: 0,
    )
    memory = SimpleNamespace(OutOfMemoryError=arrays.OutOfMemoryError)
    parts = {
        "cuda": _module("cupy.cuda", Device=arrays.Device, runtime=runtime, memory=memory),
        "fft": _module("cupy.fft", np.fft),
        "linalg": _module("cupy.linalg", np.linalg),
    }
    own = {name: getattr(arrays, name) for name in ("ndarray", "asarray", "empty")}
    own |= {name: getattr(kernels, name) for name in ("RawModule", "ElementwiseKernel")}
    own["get_default_memory_pool"] = lambda: SimpleNamespace(free_bytes=lambda: 0)
    modules = [
        _module("cupy", np, __version__="emulated", **parts, **own),
        *parts.values(),
        _module("cupy.cuda.device", Device=arrays.Device),
        _module("cupyx.scipy.fft", scipy.fft),
    ]
    return {module.__name__: module for module in modules}


_set_aside = _build()


def _swap():
    global _set_aside
    names = [n for n in sys.modules if any(f"{n}.".startswith(f"{p}.") for p in _PACKAGES)]
    leaving = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(_set_aside)
    for parent, child in _PARENTS:
        vars(parent).pop(child, None)
        if module := sys.modules.get(f"{parent.__name__}.{child}"):
            setattr(parent, child, module)
    _set_aside = leaving


@contextlib.contextmanager
def emulated_cupy(backwards=False):
    """Within this, ``import cupy`` gives the emulator. `backwards` reverses the thread order."""
    _swap()
    state.backwards, state.memory_limit = backwards, np.inf
    counts.clear()
    try:
        yield sys.modules["cupy"]
    finally:
        _swap()
