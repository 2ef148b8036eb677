"""Slices in this process: slabs are read in turn, and their rows shared among threads."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from sr3gpu.tomo.volume.slices import Slice, SliceSolver


def slabs(rows: Sequence[int], height: int) -> list[list[int]]:
    """Rows in groups that begin at multiples of `height`, as a file's chunks do."""
    return [list(group) for _, group in itertools.groupby(rows, lambda row: row // height)]


def read_slab(
    solver: SliceSolver, rows: list[int]
) -> Iterator[tuple[int, tuple[np.ndarray, ...]] | Slice]:
    """Each row with its stored values, or its failure."""
    try:
        raw, flat, dark = solver.scan._raw(slice(rows[0], rows[-1] + 1), solver.settings.views)
    except ValueError as error:
        if len(rows) == 1:
            yield Slice.failed(rows[0], error)
        else:  # a damaged chunk must not cost the rows beside it
            for row in rows:
                yield from read_slab(solver, [row])
        return
    for row in rows:
        at = row - rows[0]
        yield row, (raw[:, at].copy(), flat[at], dark[at])


def solve_here(
    solver: SliceSolver, work: list[list[int]], at_once: int, progress: bool = False
) -> Iterator[Slice]:
    """With `at_once` above 1, each slice gets one thread, which beats sharing every small loop."""
    items = itertools.chain.from_iterable(read_slab(solver, rows) for rows in work)
    if at_once == 1:
        yield from (
            item if isinstance(item, Slice) else solver.solve(*item, progress) for item in items
        )
        return

    from sr3gpu.backends.cpu.threads import set_thread_count, thread_count

    pending: deque[Future[Slice]] = deque()
    share = max(1, thread_count() // at_once)
    pool = ThreadPoolExecutor(at_once, "sr3gpu-slice", set_thread_count, (share,))
    try:
        for item in items:
            if isinstance(item, Slice):
                yield item
                continue
            pending.append(pool.submit(solver.solve, *item))
            while pending and (len(pending) > 2 * at_once or pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        solver.cancelled = True
        pool.shutdown(cancel_futures=True)
