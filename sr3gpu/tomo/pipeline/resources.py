"""What a job needs of memory, worked out from the scan's header."""

import math
from pathlib import Path
from typing import NamedTuple

import psutil

from sr3gpu.backends.devices import free_gpu_memory
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline.settings import Settings

_READ_ROWS, _READ_BYTES = 8, 256 * 2**20
# A solve's peak in images and in sinograms, with some margin. On a GPU it is 60 and 76 with bounds,
# weights and the check of the fit, if each cuFFT plan takes one complex copy of its data.
_PEAKS = {"cpu": (40, 40), "cuda": (64, 80)}
# For each row of a slab. The mock driver shows 30 and 53, to which cuFFT's workspace is added.
_SLAB_PEAKS = {"cpu": (48, 32), "cuda": (38, 60)}
GPU_HELPERS = 2  # threads before a GPU's solve, and after it. They only decide, and mostly wait
_CORRECTION_SINOGRAMS = 24  # for each of those, as the mock driver shows
_READS_IN_HAND = _SOLVES_IN_HAND = 3  # one in use, one that is ready, and one on its way
_SLAB_SHARE = 0.8  # of the free memory
_FBP_IMAGES = 6
# For a length with a large prime factor, each of three plans may take 8 complex copies instead.
_AWKWARD_SINOGRAMS = 3 * 16
# A cone's peak in volumes and in stacks, with the data and its weights among those.
_CONE_PEAKS = {"cpu": (20, 10), "cuda": (32, 24)}
_FDK_PEAKS = _FEEDING_PEAKS = 4, 6  # the second is the host's, while a GPU solves
PROGRAM = 2**28  # bytes: Python, the libraries and the compiled loops


def slice_bytes(
    scan: Scan, settings: Settings, padded_size: int, device: str, in_slab: bool = False
) -> int:
    """The most that the solve of one slice needs, in float32."""
    import scipy.fft

    (images, sinograms), (views, _, detectors) = _PEAKS[device], scan.shape
    if in_slab:
        (images, sinograms), views = _SLAB_PEAKS[device], len(range(views)[settings.views])
    if settings.method == "fbp":
        images = _FBP_IMAGES
    elif device == "cuda" and scipy.fft.next_fast_len(detectors, real=True) != detectors:
        sinograms += _AWKWARD_SINOGRAMS
    return 4 * (images * padded_size**2 + sinograms * views * detectors)


def waiting_bytes(scan: Scan, settings: Settings, device: str) -> int:
    """On a GPU: the counts that were read ahead, and the workspace of their corrections."""
    if device != "cuda":
        return 0
    rays = len(range(scan.shape[0])[settings.views]) * scan.shape[2]
    rows = min(_READS_IN_HAND * rows_to_read(scan, settings), len(settings.slices))
    correcting = _CORRECTION_SINOGRAMS * min(GPU_HELPERS, len(settings.slices) - 1)
    return rays * (rows * (4 if scan.phase else scan.dtype.itemsize) + 4 * correcting)


def pinned_bytes(scan: Scan, settings: Settings, slices: int) -> int:
    """What a GPU's host cannot page out, with that many slices in a solve. CuPy rounds each such
    buffer up to a power of two."""

    def rounded(size: int) -> int:
        return 1 << (size - 1).bit_length()

    rows = min(rows_to_read(scan, settings), len(settings.slices))
    counts = rows * len(range(scan.shape[0])[settings.views]) * scan.shape[2] * scan.dtype.itemsize
    images = min(_SOLVES_IN_HAND * slices + GPU_HELPERS, len(settings.slices))
    return _READS_IN_HAND * rounded(counts) + images * rounded(4 * settings.size**2)


def cone_bytes(voxels: int, rays: int, method: str, device: str) -> int:
    """The most that a solve needs, in float32. The "host" is that of a GPU."""
    volumes, stacks = _CONE_PEAKS.get(device, _FEEDING_PEAKS)
    if method == "fbp":
        volumes, stacks = _FDK_PEAKS
    return 4 * (volumes * voxels + stacks * rays)


def describe(size: int, device: str) -> str:
    if device == "cuda":
        return f"{size / 2**30:,.2f} GiB on the GPU"
    return f"{(size + PROGRAM) / 2**30:,.2f} GiB of memory"


def cone_shortage(needed: dict[str, int], budget: dict[str, int]) -> MemoryError:
    device = max(needed, key=lambda device: needed[device] - budget[device])
    return MemoryError(
        f"even in slabs, this cone-beam volume needs {describe(needed[device], device)}, and may "
        f"use {describe(budget[device], device)}: allow more with `memory`, or use `bin` or `every`"
    )


def rows_to_read(scan: Scan, settings: Settings) -> int:
    """How many rows to read at once: whole chunks, so that none is decoded twice, if they fit."""
    row_bytes = len(range(scan.shape[0])[settings.views]) * scan.shape[2] * scan.dtype.itemsize
    chunk = scan.rows_per_chunk
    return max(1, min(chunk * max(1, _READ_ROWS // chunk), _READ_BYTES // row_bytes))


def free_memory() -> int:
    """What the machine has to spare, within the limit of any container or batch job."""
    free = psutil.virtual_memory().available
    own = Path("/proc/self/cgroup")
    for line in own.read_text().splitlines() if own.exists() else []:
        if line.startswith("0::/"):
            group = Path("/sys/fs/cgroup", line[4:])
            limits = (folder / "memory.max" for folder in (group, *group.parents))
            for limit in filter(Path.exists, limits):
                if (text := limit.read_text().strip()).isdigit():
                    free = min(free, int(text) - psutil.Process().memory_info().rss)
    return free


def free_on(device: str) -> int:
    return free_gpu_memory() if device == "cuda" else free_memory()


class Memory(NamedTuple):
    """What is free on each kind of device that solves, and a user's cap on a process, in GiB."""

    free: dict[str, int]
    cap: float | None = None

    def capped(self) -> dict[str, int]:
        cap = math.inf if self.cap is None else int(self.cap * 2**30)
        return {k: int(min(free, cap - PROGRAM * (k != "cuda"))) for k, free in self.free.items()}

    def for_a_cone(self) -> dict[str, int]:
        """A GPU's host holds the data and the result too."""
        free = self.free if "cpu" in self.free else self.free | {"host": free_memory()}
        return Memory({k: int(_SLAB_SHARE * size) for k, size in free.items()}, self.cap).capped()


def slab_capacity(scan: Scan, settings: Settings, padded_size: int, free: dict[str, int]) -> int:
    """How many rows can be solved together, with so much free on each kind of device."""
    capacity = min(
        max(int(_SLAB_SHARE * budget - waiting_bytes(scan, settings, device)), 0)
        // slice_bytes(scan, settings, padded_size, device, in_slab=True)
        for device, budget in free.items()
    )
    while "cuda" in free and capacity and pinned_bytes(scan, settings, capacity) > free_memory():
        capacity //= 2
    return capacity


def check_slab(height: int, capacity: int) -> None:
    if height > max(capacity / _SLAB_SHARE + 1, 1):
        raise MemoryError(
            f"this run began with slabs of {height} rows, and memory now holds "
            f"{capacity / _SLAB_SHARE:.0f}: free some, use fewer workers, or start again with "
            "`overwrite=True`"
        )


def check_memory(
    scan: Scan, settings: Settings, padded_size: int, device: str, cap: float | None = None
) -> None:
    if device == "cuda" and (pinned := pinned_bytes(scan, settings, 1)) > free_memory():
        raise MemoryError(
            f"feeding the GPU needs {describe(pinned, 'cpu')} on the host, which has "
            f"{free_memory() / 2**30:.1f} GiB free: free some, or use `bin`"
        )
    needed = slice_bytes(scan, settings, padded_size, device)
    needed += waiting_bytes(scan, settings, device)
    free = free_on(device)
    if needed <= free and needed > Memory({device: free}, cap).capped()[device]:
        raise MemoryError(
            f"a slice of {padded_size}² pixels needs {describe(needed, device)}: raise `memory` "
            f"from {cap:g}, or use `bin`"
        )
    if needed > free:
        advice = "use `bin`, or a smaller `size` with a larger `pixel_size`"
        advice = "add `pad='off'`, or use `bin`" if padded_size > settings.size else advice
        raise MemoryError(
            f"a slice of {padded_size}² pixels from {scan.shape[0]} × {scan.shape[2]} data needs "
            f"{needed / 2**30:,.1f} GiB, and the {'GPU' if device == 'cuda' else 'machine'} has "
            f"{free / 2**30:.1f} GiB free: {advice}"
        )


def slices_at_once(size: int, device: str, memory: Memory) -> int:
    """Of that many bytes each: one for each CPU thread, as far as half of the memory goes."""
    from sr3gpu.backends.cpu.threads import thread_count

    fitting = 1 if device == "cuda" else memory.capped()[device] // 2 // size
    return max(1, min(thread_count(), fitting))
