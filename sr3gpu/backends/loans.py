"""How the arrays of another library cross to a tuned back end and back, sharing their memory."""

import contextlib
import functools
import importlib.util
import weakref
from collections import deque
from typing import Any

import array_api_compat
import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array, Shape
from sr3gpu.backends.devices import cuda_obstacle
from sr3gpu.backends.reference import Backend

_CUDA = 2  # DLPack's device type


class Loan:
    """To NumPy, through DLPack.

    Attributes:
        tuned: The back end that takes the views.
        device: The context in which to use it.
    """

    device: Any = contextlib.nullcontext()

    def __init__(self, like: Array) -> None:
        self._xp, self._like = array_api_compat.array_namespace(like), like.dtype
        self._place = array_api_compat.device(like)
        self.tuned = self._backend("f4" if like.dtype == self._xp.float32 else "f8")

    def _backend(self, dtype: str) -> Backend:
        from sr3gpu.backends.cpu import CpuBackend

        return CpuBackend(np.empty(0, dtype))

    def view(self, array: Array) -> Array:
        return np.from_dlpack(array)

    def adopt(self, result: Any) -> Array:
        return self._xp.from_dlpack(result)

    def hold(self, arrays: list[Array]) -> None:
        """Keeps alive what was lent, for as long as the work on it may still be running."""

    def empty(self, shape: Shape) -> Array:
        return self._xp.empty(shape, dtype=self._like, device=self._place)


class TorchLoan(Loan):
    """Before DLPack 1.0, NumPy takes a view as read-only. PyTorch's own bridge is quicker too."""

    def view(self, array: Array) -> Array:
        return array.numpy()

    def adopt(self, result: Any) -> Array:
        return self._xp.from_numpy(np.asarray(result, self.tuned.dtype))

    def empty(self, shape: Shape) -> Array:
        return self.adopt(self.tuned.empty(shape))  # aligned for the vector loops


class CudaLoan(Loan):
    """To CuPy. In DLPack the taker names its stream, and the giver makes that wait for its own. As
    every input crosses one way and every result the other, the two streams stay in order."""

    def __init__(self, like: Array, gpu: int) -> None:
        import cupy

        self._cupy, self._gpu = cupy, gpu
        self._held: deque[tuple[Any, list[Array]]] = deque()
        weakref.finalize(self, _wait_for_all, self._held).atexit = False
        super().__init__(like)

    def hold(self, arrays: list[Array]) -> None:
        """DLPack orders the streams at the hand-over only. An input that was freed after that could
        be reused on its own stream while a kernel here still reads it."""
        while self._held and self._held[0][0].done:
            self._held.popleft()
        self._held.append((self._cupy.cuda.get_current_stream().record(), arrays))

    @property
    def device(self) -> Any:
        return self._cupy.cuda.Device(self._gpu)

    def _backend(self, dtype: str) -> Backend:
        from sr3gpu.backends.cuda import CudaBackend

        with self.device:
            return CudaBackend(self._cupy.empty(0, dtype))

    def view(self, array: Array) -> Array:
        return self._cupy.from_dlpack(array)

    def adopt(self, result: Any) -> Array:
        return super().adopt(self.tuned.as_array(result))


def _wait_for_all(held: deque[tuple[Any, list[Array]]]) -> None:
    for event, _ in held:
        event.synchronize()


def loan_for(array: Array) -> Loan | None:
    if array_api_compat.is_torch_array(array) and array.device.type == "cpu":
        return TorchLoan(array)
    if getattr(array_api_compat.device(array), "platform", None) == "cpu":  # JAX's
        return Loan(array)
    try:
        kind, gpu = array.__dlpack_device__()
    except (AttributeError, BufferError, TypeError, ValueError):  # such as one on several devices
        return None
    return CudaLoan(array, gpu) if kind == _CUDA and _cupy_works(gpu) else None


@functools.cache
def _cupy_works(gpu: int) -> bool:
    if not importlib.util.find_spec("cupy"):
        return False
    if obstacle := cuda_obstacle(gpu, and_stay=False):
        _checks.warn(f"sr3gpu runs without its CUDA kernels, and far more slowly, as {obstacle}")
    return not obstacle
