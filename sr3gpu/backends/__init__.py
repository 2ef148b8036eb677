"""The fused primitives, once per device. The input array decides which device."""

import array_api_compat

from sr3gpu._types import Array
from sr3gpu.backends.reference import Backend

__all__ = ["Backend", "backend_for"]


def backend_for(array: Array) -> Backend:
    """The fastest back end that keeps the namespace, device and dtype of a real `array`."""
    if array_api_compat.is_numpy_array(array):
        from sr3gpu.backends.cpu import CpuBackend

        return CpuBackend(array)
    return Backend(array)
