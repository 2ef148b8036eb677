"""Whole scans, from file to file."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import devices
from sr3gpu.tomo.io import PathLike, Scan, load
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.volume.export.window import checked_encoding
from sr3gpu.tomo.volume.like import Like, following_like
from sr3gpu.tomo.volume.provenance import provenance

# The arguments that do not change the volume's values.
_OF_THE_RUN = "scan output like dtype window memory device overwrite resume workers client progress"


@following_like
def reconstruct_volume(
    scan: Scan | PathLike | Array,
    output: PathLike,
    *,
    rows: slice | range | int | None = None,
    survey_rows: slice | range | int | None = None,
    like: Any = None,
    every: int = 1,
    center: float | str | None = None,
    lam: float | str | None = None,
    method: str = "sr3",
    size: int | None = None,
    pixel_size: float | None = None,
    nonnegative: bool | None = None,
    air: str = "auto",
    rings: str = "auto",
    pad: str = "auto",
    count_weights: bool | None = None,
    bin: int = 1,
    outliers: str = "auto",
    tilt: float | str = "auto",
    shifts: PathLike | Array = "auto",
    direction: str = "auto",
    across_slices: str = "auto",
    edges: str = "auto",
    cone: str = "auto",
    hardening: str | float | Sequence[float] = "auto",
    phase: str | float = "auto",
    delta_beta: float | None = None,
    energy: float | None = None,
    distance: float | None = None,
    metal: str = "auto",
    dtype: Any = "float32",
    window: str | tuple[float, float] | None = None,
    memory: float | None = None,
    device: str = "auto",
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    client: Any = None,
    progress: bool | Callable[[str], None] = False,
    **reading: Any,
) -> dict[str, Any]:
    """Do what ``sr3gpu recon`` does, with its flags as keywords, and return the report.

    Args:
        scan: A path, an array, or the result of `load`.
        rows: The slices to make. Each comes out as it does in the whole volume.
        survey_rows: Those from which the centre, the corrections and λ are found; by default all.
        like: An earlier run's report, or its path. Its recipe is applied with no search, except for
            the keywords that are given. ``center="auto"`` finds the centre afresh, and so on.
        shifts: Besides a file, an array in pixels: (view,), or (view, 2) to add vertical ones.
        hardening: A rule, or the C2 or (C2, C3) of p + C2·p² + C3·p³.
        phase: A rule, or the length of Paganin's filter in pixels. `delta_beta` gives that from
            the `energy` in keV and the `distance` to the detector in mm.
        window: The attenuations that an integer `dtype` spans.
        memory: The most that this process, or each worker, may use, in GiB. It caps a GPU too.
        progress: Show a progress bar, and messages. A function is given the messages instead.
        reading: The keywords of `load`, such as `angles` and `flats`.
        client: A ``distributed.Client``, or the address of a scheduler.

    Raises:
        RuntimeError: If some slices are missing at the end. The finished ones are kept.
    """
    options = {k: v for k, v in locals().items() if k not in [*_OF_THE_RUN.split(), "reading"]}
    from sr3gpu.tomo.volume.cluster import connected
    from sr3gpu.tomo.volume.job import Job
    from sr3gpu.tomo.volume.outputs import outputs_for

    def say(message: str) -> None:
        if callable(progress):
            progress(message)
        elif progress:
            print(message, file=sys.stderr, flush=True)

    if isinstance(scan, Scan) and reading:
        raise TypeError(f"{', '.join(reading)} cannot change a Scan: give them to load")
    whole = scan if isinstance(scan, Scan) else load(scan, **reading)
    scan, settings = Settings.from_user(whole, **options, like=like and like.digest)
    like = like or Like(None, {}, [])
    source = provenance(whole, like.path)
    memory = None if memory is None else _checks.positive(memory, "memory")
    numbers = [settings.bin * row for row in settings.slices]
    outputs = outputs_for(output, numbers, checked_encoding(dtype, window))
    if workers is not None and client is not None:
        raise ValueError("`workers` starts a cluster and `client` joins one: give only one of them")
    if workers is not None:
        workers = _checks.integer(workers, "workers", 1)
    has_workers = workers is not None or client is not None
    note: str | None
    _checks.choice(device, "device", devices.DEVICES)
    if has_workers and device != "cpu" and devices.has_exclusive_gpu():
        own_device, local_device = "cpu", "cuda"
        note = "The GPUs admit one process each, so they are left to the workers."
    else:
        # With another machine's workers, the device that was asked for is theirs to find.
        wanted = "auto" if client is not None and device == "cuda" else device
        own_device, obstacle = devices.resolve(wanted)
        local_device, note = own_device, obstacle and f"Using the CPU, as {obstacle}."

    with contextlib.ExitStack() as stack:
        stack.enter_context(outputs.claimed())
        job = Job(scan, settings, like, source, outputs, own_device, say, bool(progress), memory)
        if report := job.open(resume, overwrite):
            return report
        if has_workers:
            client = stack.enter_context(connected(client, workers, local_device))
        return job.run(client, device, note)
