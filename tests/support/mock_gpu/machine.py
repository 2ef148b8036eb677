"""Two GPUs made of host memory, behind the entry points of CUDA's runtime and driver.

Work is done as it is queued, except that a download into pinned memory holds NaN until something
waits for its stream.
"""

import collections
import ctypes
import functools
import itertools
import threading
from typing import NamedTuple

from cupy_backends.cuda.api import driver, runtime

from tests.support.mock_gpu import capsules, ptx
from tests.support.mock_gpu.building import HERE, built

_HOST = -1  # as the device that owns pinned memory
_OUT_OF_MEMORY, _INVALID_DEVICE, _NOT_READY = 2, 101, 600
_COPIES = {runtime.memcpyHostToDevice: "upload", runtime.memcpyDeviceToHost: "download"}
_COMPUTE_CAPABILITY_MAJOR = 75  # of CUDA's device attributes
_ATTRIBUTES = {
    _COMPUTE_CAPABILITY_MAJOR: 8,
    runtime.cudaDevAttrMultiProcessorCount: 108,
    runtime.cudaDevAttrMaxThreadsPerBlock: 1024,
    runtime.cudaDevAttrMaxSharedMemoryPerBlock: 48 * 1024,
    runtime.cudaDevAttrWarpSize: 32,
}
_libc = ctypes.CDLL(None)
_libc.memalign.restype, _libc.memalign.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.free.argtypes = [ctypes.c_void_p]


class Event(NamedTuple):
    kind: str
    device: int
    stream: int = 0
    detail: object = None


class Machine:
    """The methods in camel case are CUDA's.

    Attributes:
        log: An `Event` for each launch, copy, fill, library call, allocation and wait. An
            allocation's detail is the bytes that are then in use.
        contexts: The GPUs on which a real driver would have had to start one.
        is_busy: Set by a test, so that no event is done until one is waited for.
    """

    def __init__(self):
        self._thread, self._lock = threading.local(), threading.Lock()
        self._blocks, self._objects, self._handles = {}, {}, itertools.count(16)
        self._release = _libc.free  # as arrays outlive this module's globals
        self.reset(gpus=0)

    def reset(self, gpus=2, backwards=False, memory=2**32):
        self.gpus, self.backwards, self.memory = gpus, backwards, memory
        self._downloads, self.is_busy = [], False
        self.log, self.contexts, self._thread.device = [], set(), 0

    def install(self):
        self._count_real_gpus = runtime.getDeviceCount
        idle = ["eventDestroy", "eventRecord", "streamDestroy"]
        idle += ["streamQuery", "streamIsCapturing", "deviceCanAccessPeer"]
        creating = ["eventCreate", "eventCreateWithFlags", "streamCreate"]
        creating += ["streamCreateWithFlags", "streamCreateWithPriority"]
        for module in (runtime, driver):
            functions = {name: getattr(self, name) for name in dir(Machine)}
            functions |= dict.fromkeys([*idle, "moduleUnload"], lambda *args: 0)
            functions |= dict.fromkeys(creating, lambda *args: next(self._handles))
            capsules.replace(
                module, {n: f for n, f in functions.items() if n in module.__pyx_capi__}
            )

    def note(self, kind, stream=0, detail=None):
        self._ensure_context()
        self.log.append(Event(kind, self.getDevice(), stream, detail))

    def counts(self):
        return collections.Counter(event.kind for event in self.log)

    def launched(self):
        return {event.detail for event in self.log if event.kind == "launch"}

    # Devices

    def getDeviceCount(self):
        return self.gpus or self._count_real_gpus()

    def getDevice(self):
        return getattr(self._thread, "device", 0)

    def setDevice(self, device):
        if not 0 <= device < self.getDeviceCount():
            raise runtime.CUDARuntimeError(_INVALID_DEVICE)
        self._thread.device = device
        self._ensure_context()

    def _ensure_context(self):
        self.contexts.add(self.getDevice())

    def deviceGetAttribute(self, attribute, device):
        return _ATTRIBUTES.get(attribute, 0)

    def getDeviceProperties(self, device):
        sizes = {"totalGlobalMem": self.memory, "warpSize": 32, "maxThreadsPerBlock": 1024}
        return {"name": b"Mock", "uuid": bytes([device] * 16), "major": 8, "minor": 0, **sizes}

    def driverGetVersion(self):
        return 13000

    runtimeGetVersion = driverGetVersion

    def streamSynchronize(self, stream=0):
        self.note("wait", stream)
        self._deliver(stream)

    def deviceSynchronize(self):
        self.note("wait")
        self._deliver()

    def eventSynchronize(self, event):
        self.is_busy = False
        self._deliver()

    def eventQuery(self, event):
        return _NOT_READY * self.is_busy

    def _deliver(self, stream=None):
        with self._lock:
            for download in [each for each in self._downloads if stream in (None, each[0])]:
                self._downloads.remove(download)
                if self._owner(download[1]) == _HOST:
                    ctypes.memmove(download[1], download[2], len(download[2]))

    def streamWaitEvent(self, stream, event, *flags):
        self.note("order", stream)

    # Memory

    def used(self, device):
        return sum(size for size, owner in self._blocks.copy().values() if owner == device)

    def memGetInfo(self):
        self._ensure_context()
        return self.memory - self.used(self.getDevice()), self.memory

    def malloc(self, size):
        if size > self.memGetInfo()[0]:
            raise runtime.CUDARuntimeError(_OUT_OF_MEMORY)
        return self._allocate(size, self.getDevice())

    def hostAlloc(self, size, flags):
        self._ensure_context()
        return self._allocate(size, _HOST)

    def _allocate(self, size, owner):
        address = _libc.memalign(512, size)
        self._blocks[address] = size, owner
        return address

    def free(self, address):
        del self._blocks[address]
        self._release(address)

    freeHost = free

    def _owner(self, address):
        blocks = self._blocks.copy().items()  # as an array may be freed meanwhile
        return next((owner for start, (size, owner) in blocks if 0 <= address - start < size), None)

    def pointerGetMemoryType(self, address):
        kinds = {None: runtime.memoryTypeUnregistered, _HOST: runtime.memoryTypeHost}
        return kinds.get(self._owner(address), runtime.memoryTypeDevice)

    def pointerGetAttributes(self, address):
        kind = self.pointerGetMemoryType(address)
        return runtime.PointerAttributes(self._owner(address) or 0, address, address, kind)

    def memcpy(self, target, source, size, direction, stream=0):
        kind = _COPIES.get(direction, "copy")
        self.note(kind, stream, (size, target if kind == "download" else source))
        ctypes.memmove(target, source, size)

    def memcpyAsync(self, target, source, size, direction, stream=0):
        self.memcpy(target, source, size, direction, stream)
        if direction == runtime.memcpyDeviceToHost and self._owner(target) == _HOST:
            with self._lock:
                self._downloads.append((stream, target, ctypes.string_at(target, size)))
                ctypes.memset(target, 255, size)

    def memset(self, address, value, size, stream=0):
        self.note("fill", stream)
        ctypes.memset(address, value, size)

    memsetAsync = memset

    # Kernels

    def _handle(self, *contents):
        self._objects[handle := next(self._handles)] = contents
        return handle

    def moduleLoadData(self, image):
        self._ensure_context()
        return self._handle(_compiled(image.rstrip(b"\0").decode()), self.getDevice())

    def moduleGetFunction(self, module, name):
        library, device = self._objects[module]
        return self._handle(getattr(library, f"kernel_{name}"), name, device)

    def funcGetAttribute(self, attribute, function):
        return 1024 if attribute == driver.CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK else 0

    def launchKernel(self, function, *rest):
        (kernel, name, device), (*sizes, _, stream, arguments, _) = self._objects[function], rest
        assert device == self.getDevice(), f"{name} was loaded on another GPU"
        assert min(sizes) > 0, f"{name} was given no threads"
        assert max(sizes[1:3]) < 2**16, f"{name} has too large a grid"
        assert sizes[3] * sizes[4] * sizes[5] <= 1024, f"{name} has too large a block"
        self.note("launch", stream, name)
        with self._lock:
            failure = _threads().launch(
                kernel, (ctypes.c_uint32 * 6)(*sizes), ctypes.c_void_p(arguments), self.backwards
            )
        assert not failure, f"{name}: {failure.decode()}"


def _with_header(source):
    return (HERE / "threads.h").read_text() + source


@functools.cache
def _threads():
    library = ctypes.CDLL(built(_with_header((HERE / "threads.c").read_text()), "-O2"))
    library.launch.restype = ctypes.c_char_p
    return library


@functools.cache
def _compiled(module):
    return ctypes.CDLL(built(_with_header(ptx.translate(module)), _threads()._name))


machine = Machine()
