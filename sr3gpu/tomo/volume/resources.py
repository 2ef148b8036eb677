"""What a job needs of memory, worked out from the scan's header."""

from pathlib import Path

import psutil
import scipy.fft

from sr3gpu.backends.devices import free_gpu_memory
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.volume.planning.plan import Plan
from sr3gpu.tomo.volume.planning.settings import Settings

_READ_ROWS, _READ_BYTES = 8, 256 * 2**20
# A solve's peak in images and in sinograms, with some room. On a GPU it is 53 and 61 for a bounded,
# weighted fan beam, if each cuFFT plan takes one complex copy of its data as workspace.
_PEAKS = {"cpu": (40, 40), "cuda": (60, 70)}
_SLAB_PEAKS = {"cpu": (48, 32), "cuda": (70, 70)}  # for each row
_SLAB_SHARE = 0.8  # of the free memory
_FBP_IMAGES = 6
# For a length with a large prime factor, each of three plans may take 8 complex copies instead.
_AWKWARD_SINOGRAMS = 3 * 16


def slice_bytes(
    scan: Scan, settings: Settings, grid: int, device: str, in_slab: bool = False
) -> int:
    """The most that the solve of one slice needs, in float32."""
    (images, sinograms), (views, _, detectors) = _PEAKS[device], scan.shape
    if in_slab:
        (images, sinograms), views = _SLAB_PEAKS[device], len(range(views)[settings.views])
    if settings.method == "fbp":
        images = _FBP_IMAGES
    elif device == "cuda" and scipy.fft.next_fast_len(detectors, real=True) != detectors:
        sinograms += _AWKWARD_SINOGRAMS
    return 4 * (images * grid**2 + sinograms * views * detectors)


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
            for limit in filter(
                Path.exists, (folder / "memory.max" for folder in (group, *group.parents))
            ):
                if (text := limit.read_text().strip()).isdigit():
                    free = min(free, int(text) - psutil.Process().memory_info().rss)
    return free


def free_on(device: str) -> int:
    return free_gpu_memory() if device == "cuda" else free_memory()


def slab_capacity(scan: Scan, settings: Settings, grid: int, free: dict[str, int]) -> int:
    """How many rows can be solved together, with so much free on each kind of device."""
    return min(
        int(_SLAB_SHARE * room / slice_bytes(scan, settings, grid, device, in_slab=True))
        for device, room in free.items()
    )


def check_slab(scan: Scan, settings: Settings, plan: Plan, free: dict[str, int]) -> None:
    """For a run that goes on where there may be less memory than it began with."""
    capacity = slab_capacity(scan, settings, plan.grid, free) / _SLAB_SHARE
    if plan.slab_height > max(capacity + 1, 1):
        raise MemoryError(
            f"this run began with slabs of {plan.slab_height} rows, and memory now holds "
            f"{capacity:.0f}: free some, use fewer workers, or start again with `overwrite=True`"
        )


def check_memory(scan: Scan, settings: Settings, grid: int, device: str) -> None:
    needed, free = slice_bytes(scan, settings, grid, device), free_on(device)
    if needed > free:
        cure = "use `bin`, or a smaller `size` with a larger `pixel_size`"
        cure = "add `pad='off'`, or use `bin`" if grid > settings.size else cure
        raise MemoryError(
            f"a slice of {grid}² pixels from {scan.shape[0]} × {scan.shape[2]} data needs "
            f"{needed / 2**30:,.1f} GiB, and the {'GPU' if device == 'cuda' else 'machine'} has "
            f"{free / 2**30:.1f} GiB free: {cure}"
        )


def slices_at_once(scan: Scan, settings: Settings, grid: int, device: str, slices: int) -> int:
    """One for each CPU thread, as far as half of the free memory goes."""
    if device == "cuda":
        return 1
    from sr3gpu.backends.cpu.threads import thread_count

    return max(
        1,
        min(
            thread_count(), slices, free_memory() // 2 // slice_bytes(scan, settings, grid, device)
        ),
    )
