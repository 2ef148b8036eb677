"""Whole scans, from file to file."""

import contextlib
import sys
from pathlib import Path
from typing import Any

from sr3gpu import _checks
from sr3gpu.backends import devices
from sr3gpu.tomo.io import PathLike, Scan, load
from sr3gpu.tomo.volume.settings import Settings, checked_center, checked_grid, checked_rows


def reconstruct_volume(
    scan: Scan | PathLike,
    output: PathLike,
    *,
    rows: slice | range | int | None = None,
    every: int = 1,
    center: float | str | None = None,
    lam: float | str | None = None,
    method: str = "sr3",
    size: int | None = None,
    pixel_size: float | None = None,
    nonnegative: bool | None = None,
    air: str = "auto",
    rings: str = "strong",
    pad: str = "auto",
    count_weights: bool = False,
    device: str = "auto",
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Do what ``sr3gpu recon`` does, with its flags as keywords, and return the report.

    Args:
        scan: A path, or the result of `load` if the file needs that function's keywords.
        client: A ``distributed.Client``, or the address of a scheduler.

    Raises:
        RuntimeError: If some slices are missing at the end. The finished ones are kept.
    """
    from sr3gpu.tomo.volume.cluster import connected
    from sr3gpu.tomo.volume.job import Job
    from sr3gpu.tomo.volume.outputs import Outputs

    def say(message: str) -> None:
        if progress:
            print(message, file=sys.stderr, flush=True)

    scan, outputs = (
        scan if isinstance(scan, Scan) else load(scan),
        Outputs(Path(output).expanduser()),
    )
    if lam is not None and not isinstance(lam, str):
        lam = _checks.nonnegative(lam, "lam")
    settings = Settings(
        *checked_rows(rows, scan),
        *checked_grid(scan.geometry(), size, pixel_size),
        every=_checks.integer(every, "every", 1),
        center=checked_center(center, scan),
        lam="auto" if lam is None else lam,
        method=method,
        nonnegative=None if nonnegative is None else bool(nonnegative),
        air=air,
        rings=rings,
        pad=pad,
        count_weights=bool(count_weights),
    )
    if workers is not None and client is not None:
        raise ValueError(
            "--workers starts a cluster and --scheduler joins one: give only one of them"
        )
    if workers is not None:
        workers = _checks.integer(workers, "workers", 1)
    # With another machine's workers, the device that was asked for is theirs to find.
    own_device, obstacle = devices.resolve(
        "auto" if client is not None and device == "cuda" else device
    )

    with contextlib.ExitStack() as stack:
        stack.enter_context(outputs.claimed())
        job = Job(scan, settings, outputs, own_device, say, progress)
        if report := job.open(resume, overwrite):
            return report
        if workers is not None or client is not None:
            client = stack.enter_context(connected(client, workers, own_device))
        return job.run(client, device, f"Using the CPU, as {obstacle}." if obstacle else None)
