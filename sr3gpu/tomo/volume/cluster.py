"""Slices on the workers of a Dask cluster. They read their own slabs, and send back images."""

import contextlib
import logging
import os
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import urlsplit

from sr3gpu.backends import devices
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.volume.local import solve_here
from sr3gpu.tomo.volume.settings import Plan, Settings
from sr3gpu.tomo.volume.slices import Slice, SliceSolver

_CONNECTION_SECONDS = 5
_solvers: dict[str, SliceSolver] = {}  # on a worker: that of the latest job


@contextlib.contextmanager
def connected(client: Any, workers: int | None, device: str) -> Iterator[Any]:
    """The given Client, one for the given address, or one for a new local cluster."""
    if client is not None and not isinstance(client, str):
        yield client
        return
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "--workers and --scheduler need Dask: install sr3gpu's dask extra"
        ) from None
    with contextlib.ExitStack() as stack:
        if client is None:
            if device == "cuda" and workers and workers > (gpus := devices.gpu_count()):
                raise ValueError(
                    f"--workers {workers} is more than the {gpus} GPUs: "
                    "use that many, or --device cpu"
                )
            # Memory is checked beforehand; Dask's own limit would only kill a large solve.
            options = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "memory_limit": 0,
                "silence_logs": logging.CRITICAL,
            }
            client = stack.enter_context(
                distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options)
            )
        try:
            opened = distributed.Client(client, timeout=_CONNECTION_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {client}: check the address, and that it is running"
            ) from error
        yield stack.enter_context(opened)


def solve_on(
    client: Any,
    job: tuple[Scan, Settings, Plan, str],
    work: list[list[int]],
    say: Callable[[str], None],
) -> Iterator[Slice]:
    """Only a few slabs are out at a time, so neither side's memory grows with the volume."""
    import distributed

    if not client.nthreads():
        say("Waiting for a worker to join the scheduler.")
        client.wait_for_workers(1)
    name, waiting = uuid.uuid4().hex, iter(work)
    running = distributed.as_completed(loop=client.loop)
    rows_of: dict[Any, list[int]] = {}

    def top_up() -> None:
        slots: Counter[str | None] = Counter()
        for address, threads in client.nthreads().items():
            slots[urlsplit(address).hostname] += threads
        while len(rows_of) < 2 * max(1, slots.total()) and (rows := next(waiting, None)):
            future = client.submit(
                _solve_slab, name, _Parcel(job), rows, dict(slots), key=f"sr3gpu-{name}-{rows[0]}"
            )
            rows_of[future] = rows
            running.add(future)

    try:
        top_up()
        for future in running:
            try:
                slices = future.result()
            except distributed.KilledWorker as error:
                slices = [Slice.failed(row, error) for row in rows_of[future]]
            except distributed.CancelledError as error:
                raise ConnectionError("the Dask scheduler was lost") from error
            del rows_of[future]
            future.release()
            top_up()
            yield from slices
    finally:
        for future in rows_of:
            future.release()


class _Parcel:
    """Keeps Dask from searching its contents for tasks, and rebuilding them."""

    def __init__(self, contents: tuple[Scan, Settings, Plan, str]) -> None:
        self.contents = contents


def _solve_slab(name: str, job: _Parcel, rows: list[int], slots: dict[str, int]) -> list[Slice]:
    import distributed
    from dask.system import CPU_COUNT

    from sr3gpu.backends.cpu.threads import set_thread_count

    (scan, settings, plan, wanted), worker = job.contents, distributed.get_worker()
    if missing := [path for path in scan._contents.files[:2] if not path.exists()]:
        raise FileNotFoundError(
            f"a worker cannot see {missing[0]}: keep the scan on a shared file system"
        )
    if (solver := _solvers.get(name)) is None:
        _solvers.clear()
        solver = _solvers[name] = SliceSolver(scan, settings, plan, devices.resolve(wanted)[0])
    # A batch system may have given this worker cores of its own; otherwise it shares the host's.
    neighbours = slots.get(urlsplit(worker.address).hostname or "", 1)
    set_thread_count(min(CPU_COUNT // worker.state.nthreads, (os.cpu_count() or 1) // neighbours))
    with devices.nth_gpu(worker.name if isinstance(worker.name, int) else 0, solver.device):
        return list(solve_here(solver, [rows], at_once=1))
