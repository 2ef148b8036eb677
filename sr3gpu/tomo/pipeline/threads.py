"""Reading, correcting and checking, on threads that work while a solve does."""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from sr3gpu.backends import devices
from sr3gpu.tomo.pipeline.resources import GPU_HELPERS

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_HELPERS = 8  # threads, each of which holds several sinograms


def thread_count() -> int:
    from sr3gpu.backends.cpu import threads  # which imports Numba

    return threads.thread_count()


def helper_count(device: str, beside_a_solve: bool = True) -> int:
    """A CPU solve takes as long as several corrections."""
    if not beside_a_solve:
        return min(thread_count(), _MOST_HELPERS)
    return GPU_HELPERS if device == "cuda" else -(-thread_count() // _MOST_HELPERS)


def mapped(
    work: Callable[[_Item], _Result], items: Iterable[_Item], count: int, device: str
) -> Generator[_Result, None, None]:
    """In order, on that many threads, which run so far ahead and no more. Memory so stays flat."""
    with _pool(count, 1, device) as pool:
        yield from map(Future.result, _ahead((pool.submit(work, each) for each in items), count))


def overlapped(
    solve: Any, slabs: Generator[Any, None, None], at_once: int, height: int, device: str
) -> Iterator[Any]:
    """The finished slices of each slab with its rows. `solve` is told when it may give up.

    With `at_once` above 1, each slice gets one thread, which beats sharing every small loop.
    """
    helpers, is_over = helper_count(device), threading.Event()
    with (
        contextlib.closing(slabs),
        _pool(helpers, 1, device) as checkers,
        _pool(at_once, max(1, thread_count() // at_once), device) as solvers,
    ):

        def submit(slab: Any, rows: Any) -> list[Future[Any]]:
            solved = solvers.submit(lambda: list(solve(slab, rows, cancelled=is_over.is_set)))
            places = range(len(slab.kept))
            return [checkers.submit(lambda k: solved.result()[k](), k) for k in places]

        lead = at_once + max(at_once, helpers) // height
        try:
            for slices in _ahead(itertools.starmap(submit, slabs), lead):
                yield from map(Future.result, slices)
        finally:
            is_over.set()


def _ahead(items: Iterable[_Item], lead: int) -> Iterator[_Item]:
    pending: deque[_Item] = deque()
    for item in items:
        pending.append(item)
        if len(pending) > lead:
            yield pending.popleft()
    while pending:
        yield pending.popleft()


@contextlib.contextmanager
def _pool(count: int, cpu_threads: int, device: str) -> Iterator[ThreadPoolExecutor]:
    from sr3gpu.backends.cpu.threads import set_thread_count

    def set_up(gpu: int | None) -> None:
        set_thread_count(cpu_threads)
        devices.use_gpu(gpu)  # as a new thread would start on GPU 0

    pool = ThreadPoolExecutor(count, "sr3gpu", set_up, (devices.current_gpu(device),))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
