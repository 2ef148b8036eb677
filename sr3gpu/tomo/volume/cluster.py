"""Slices on the workers of a Dask cluster. They read their own slabs, and send back images."""

import contextlib
import itertools
import logging
import os
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from sr3gpu.backends import devices
from sr3gpu.tomo.pipeline.executor import Executor, Slice
from sr3gpu.tomo.pipeline.partitions import Partition
from sr3gpu.tomo.pipeline.resources import free_on
from sr3gpu.tomo.pipeline.schedule import Schedule, Slab

_CONNECTION_SECONDS = 5
# On a worker: the executor of the latest job, its GPU, and any reason why it has none.
_executors: dict[str, tuple[Executor, int | None, str | None]] = {}


@contextlib.contextmanager
def connected(client: Any, workers: int | None, device: str) -> Iterator[Any]:
    """The given Client, one for the given address, or one for a new local cluster."""
    if client is not None and not isinstance(client, str):
        yield client
        return
    try:
        import distributed
    except ImportError:
        raise ValueError("`workers` and `client` need Dask: install sr3gpu's dask extra") from None
    with contextlib.ExitStack() as stack:
        if client is None:
            if device == "cuda" and workers and workers > (gpus := devices.gpu_count()):
                raise ValueError(
                    f"`workers` {workers} is more than the {gpus} GPUs: "
                    "use that many, or `device='cpu'`"
                )
            # Memory is checked beforehand; Dask's own limit would only kill a large solve.
            options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
            options |= {"memory_limit": 0, "silence_logs": logging.CRITICAL}
            client = stack.enter_context(distributed.LocalCluster(n_workers=workers, **options))
        try:
            opened = distributed.Client(client, timeout=_CONNECTION_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {client}: check the address, and that it is running"
            ) from error
        yield stack.enter_context(opened)


def solve_on(
    client: Any,
    work: tuple[Partition, Schedule, np.ndarray | None],
    slabs: list[Slab],
    device: str,
    say: Callable[[str], None],
) -> Iterator[Slice]:
    """`work` makes an `Executor`. Only a few slabs are out at a time, so that memory stays flat."""
    import distributed

    if not client.nthreads():
        say("Waiting for a worker to join the scheduler.")
        client.wait_for_workers(1)
    partition, schedule, coarse = work
    tasks = partition.tasks(schedule, slabs, sum(client.nthreads().values()) or 1)
    name, waiting, scan = uuid.uuid4().hex, iter(tasks), partition.scan
    running = distributed.as_completed(loop=client.loop)
    kept_by: dict[Any, list[int]] = {}
    ranks, obstacles = Ranks(), set()

    def top_up() -> None:
        ranks.update(client, workers := client.nthreads())
        slots = _threads_by_host(workers)
        while len(kept_by) < 2 * max(1, slots.total()) and (slabs := next(waiting, None)):
            rows = sorted({index for slab in slabs for index in slab.rows})
            # An array is sent slab by slab, and not whole with each.
            stored = [] if scan.path else partition.on("cpu", scan).read(rows)
            # Dask would search a tuple or a dataclass for tasks, and rebuild it.
            parcel = SimpleNamespace(sent={each.row: each for each in stored}, slabs=slabs)
            parcel.work = partition.on(device, scan if scan.path else None), schedule, coarse
            parcel.slots, parcel.ranks = dict(slots), dict(ranks.of_address)
            parcel.gpu_bytes = partition.gpu_bytes(schedule)
            key = f"sr3gpu-{name}-{slabs[0].kept[0]}"
            future = client.submit(_solve_slab, name, parcel, key=key)
            kept_by[future] = [index for slab in slabs for index in slab.kept]
            running.add(future)

    try:
        top_up()
        for future in running:
            try:
                solved, obstacle = future.result()
                if obstacle and obstacle not in obstacles:
                    obstacles.add(obstacle)
                    say(obstacle)
            except distributed.KilledWorker as error:
                solved = [Slice.failed(index, error) for index in kept_by[future]]
            except distributed.CancelledError as error:
                raise ConnectionError("the Dask scheduler was lost") from error
            del kept_by[future]
            future.release()
            top_up()
            yield from solved
    finally:
        for future in kept_by:
            future.release()


def _threads_by_host(workers: dict[str, int]) -> Counter[str | None]:
    totals: Counter[str | None] = Counter()
    for address, threads in workers.items():
        totals[urlsplit(address).hostname] += threads
    return totals


def free_memory_of_a_task(client: Any, wanted: str) -> dict[str, int]:
    """The least that any worker's thread can count on, for each kind of device that they have."""
    threads, least = client.nthreads(), dict[str, int]()
    ranks, sharers = Ranks(), Counter[tuple[str | None, bytes | None]]()
    ranks.update(client, threads)
    answers = client.run(_free_memory, wanted, ranks.of_address, workers=list(threads))
    for address, (_, gpu, _) in answers.items():
        sharers[urlsplit(address).hostname, gpu] += threads[address]
    for address, (device, gpu, free) in answers.items():
        share = free // sharers[urlsplit(address).hostname, gpu]
        least[device] = min(least.get(device, free), share)
    return least


def _free_memory(
    wanted: str, ranks: dict[str, int], dask_worker: Any
) -> tuple[str, bytes | None, int]:
    device = devices.resolve(wanted, ranks[dask_worker.address])[0]
    limit = dask_worker.memory_manager.memory_limit if device == "cpu" else None
    return device, devices.gpu_name(device), min(free := free_on(device), limit or free)


class Ranks:
    """Numbers the workers that see the same GPUs from 0. A newcomer takes the first free number."""

    def __init__(self) -> None:
        self.of_address: dict[str, int] = {}
        self._groups: dict[str, tuple[str | None, str | None]] = {}

    def update(self, client: Any, workers: Collection[str]) -> None:
        self.of_address = {a: rank for a, rank in self.of_address.items() if a in workers}
        if not (new := sorted(set(workers) - set(self.of_address))):
            return
        # A launcher may have put each worker's own GPU first.
        visible = client.run(os.getenv, "CUDA_VISIBLE_DEVICES", workers=new, on_error="ignore")
        for address in new:
            group = self._groups[address] = urlsplit(address).hostname, visible.get(address)
            taken = {rank for a, rank in self.of_address.items() if self._groups[a] == group}
            self.of_address[address] = next(r for r in itertools.count() if r not in taken)


def _solve_slab(name: str, parcel: SimpleNamespace) -> tuple[list[Slice], str | None]:
    """The slices, and why the worker fell back to the CPU if it did."""
    import distributed
    from dask.system import CPU_COUNT

    from sr3gpu.backends.cpu.threads import set_thread_count

    (partition, *rest), worker = parcel.work, distributed.get_worker()
    host = urlsplit(worker.address).hostname
    if name not in _executors:
        # One that joined after this slab was sent out goes after the others on its host.
        late = sum(urlsplit(address).hostname == host for address in parcel.ranks)
        device, obstacle = devices.resolve(partition.device, parcel.ranks.get(worker.address, late))
        note = obstacle and f"Workers on {host} use the CPU, as {obstacle}."
        _executors.clear()
        devices.reserve(parcel.gpu_bytes, device)
        executor = Executor(partition.on(device, partition.scan), *rest)
        _executors[name] = executor, devices.current_gpu(device), note
    executor, gpu, note = _executors[name]
    devices.use_gpu(gpu)
    # A batch system may have given this worker cores of its own; otherwise it shares the host's.
    neighbours = parcel.slots.get(host, 1)
    set_thread_count(min(CPU_COUNT // worker.state.nthreads, (os.cpu_count() or 1) // neighbours))
    files = partition.scan.files[:2] if partition.scan else []
    if missing := [path for path in files if not path.exists()]:
        raise FileNotFoundError(
            f"a worker cannot see {missing[0]}: keep the scan on a shared file system"
        )
    partition, sent = executor.partition, parcel.sent
    read = (lambda rows: [sent[row] for row in rows]) if sent else partition.read
    return list(partition.run(executor.solve_slab, read, parcel.slabs, None)), note
