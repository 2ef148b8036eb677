"""Packs work into few launches.

Work is sorted into waves. A wave is one launch of kernels/pass.cu for its tasks, and then any
calls, such as an FFT. Each task goes into the earliest wave that its operands allow. That may be
the wave that wrote them, if every thread only reads back its own entries. A formula on scalars
waits for the first pass after its inputs are known, and so costs no launch.

Outside `fusing`, a task or call is launched at once, and only formulas wait.
"""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cupy
import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends.cuda.program import (
    MOST_SUMS,
    MOST_TASK_WORDS,
    TASK_TYPES,
    Cell,
    Formula,
    Launcher,
    Slot,
    Task,
)
from sr3gpu.backends.cuda.raw import MOST_PARTIALS, checked
from sr3gpu.backends.cuda.scalars import DeviceScalar

_SLOTS = 2048  # allocated at a time: a step's scalars, and the history of hundreds of checks
_OWN, _WRITTEN = ("Input", "Output"), ("Output", "Scattered")  # of kernels/operands.cuh


class _Fusing(threading.local):
    schedule: "Schedule | None" = None


_fusing = _Fusing()


class _Access(NamedTuple):
    allocation: int
    writes: bool
    layout: tuple[int, int] | None  # the address and period of each index's own entries


def _access(array: Array, writes: bool, period: int | None = None) -> _Access:
    data = array.data
    return _Access(data.mem.ptr, writes, (data.ptr, min(period, array.size)) if period else None)


@dataclass
class _Wave:
    tasks: list[Task] = field(default_factory=list)
    calls: list[Callable[[], Any]] = field(default_factory=list)
    words: int = 0
    sums: int = 0


class Schedule:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self._launcher = Launcher(cupy.empty((2, MOST_SUMS, MOST_PARTIALS), dtype))
        self._waves: deque[_Wave] = deque()
        self._next_wave = 0  # the number of the first of those
        self._formulas: list[Formula] = []
        self._accesses: dict[int, list[tuple[int, _Access]]] = {}  # from each last write on
        self._tables: list[Array] = []
        self._free: list[int] = []

    @property
    def in_charge(self) -> "Schedule":
        """An operator may have been bound to an earlier back end than the solver that is fusing."""
        return _fusing.schedule or self

    @contextlib.contextmanager
    def fusing(self) -> Iterator[None]:
        if _fusing.schedule:
            yield
            return
        allocate = cupy.cuda.get_allocator()

        def allocate_in_turn(size: int) -> Any:
            # Any of CuPy's own functions allocates its result first, and so finds its inputs ready.
            self.flush()
            return allocate(size)

        _fusing.schedule = self
        try:
            with cupy.cuda.using_allocator(allocate_in_turn):
                yield
        finally:
            _fusing.schedule = None
            self.flush()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.flush()
        fusing, _fusing.schedule = _fusing.schedule, None
        try:
            yield
        finally:
            _fusing.schedule = fusing

    def task(self, name: str, indices: Shape, *arguments: Any) -> Any:
        """Run a task for each index of an array of that shape, and return its total if it has one.

        The arguments are the task's other fields.
        """
        kind, fields = TASK_TYPES[name]
        # A gradient is taken plane by plane, as the tasks on its groups take it.
        planes = indices[0] if indices and indices[0] == len(indices) - 1 else 1
        n, total = math.prod(indices) // planes, self._slot() if fields[-1] == "Total" else None
        words: list[Any] = []
        kept, accesses = list(arguments), list[_Access]()
        for field_type, value in zip(fields[: -1 if total else None], arguments, strict=True):
            if field_type == "Cell":
                words.append(self._cell(value, accesses))
            elif field_type == "count_t" or value is None:  # which is a null pointer
                words.append(int(value or 0))
            elif field_type == "Grid":
                words += value.tolist()
            elif field_type == "Table":
                words.append(value.data.ptr)
            else:
                writes = field_type in _WRITTEN
                if not writes and not value.flags.c_contiguous:
                    kept.append(value := cupy.ascontiguousarray(value))
                if field_type in _OWN and "Grid" not in fields and value.size % (n * planes):
                    raise ValueError(f"{name} was given arrays of different sizes")
                words.append(checked(value, self.dtype, name).data.ptr)
                accesses.append(_access(value, writes, n if field_type in _OWN else None))

        task = Task(kind, n, planes, words, total, kept)
        number, size = max(self._after(accesses), self._ready(words)), task.size
        while (wave := self._wave(number)).words + size > MOST_TASK_WORDS or wave.sums == MOST_SUMS:
            number += 1
        wave.tasks.append(task)
        wave.words += size
        if total:
            wave.sums, total.ready = wave.sums + 1, number + 1
        self._placed(number, accesses)
        return total and DeviceScalar(self, total)

    def call(
        self, function: Callable[[], Any], reads: Sequence[Array], writes: Sequence[Array]
    ) -> None:
        """Any other work on the current stream. `function` must keep those arrays alive."""
        accesses = [_access(a, False) for a in reads] + [_access(a, True) for a in writes]
        number = self._after(accesses, is_call=True)
        self._wave(number).calls.append(function)
        self._placed(number, accesses)

    def formula(self, name: str, *operands: Any, results: int = 1) -> list[DeviceScalar]:
        # A formula may wait for long, and an array be overwritten meanwhile.
        kept = [value.copy() if isinstance(value, cupy.ndarray) else value for value in operands]
        slots, inputs = [self._slot() for _ in range(results)], [self._cell(v, []) for v in kept]
        ready = self._ready(inputs)
        for slot in slots:
            slot.ready = ready
        self._formulas.append(Formula(name, inputs, slots, kept))
        return [DeviceScalar(self, slot) for slot in slots]

    def flush(self) -> None:
        """Launch every task and call."""
        while self._waves:
            wave, number = self._waves.popleft(), self._next_wave
            self._next_wave += 1
            if wave.tasks:
                self._launcher.run(self._take_formulas(number), wave.tasks)
            for call in wave.calls:
                call()
        self._accesses.clear()

    def settle(self, slot: Slot) -> None:
        """Launch whatever that scalar waits for."""
        self.flush()
        if slot.ready is not None:
            self._launcher.run(self._take_formulas(self._next_wave), [])

    def view(self, slot: Slot) -> Array:
        """A 0-d array, valid for as long as the slot is."""
        self.settle(slot)
        for table in self._tables:
            if 0 <= (offset := slot.address - table.data.ptr) < table.nbytes:
                return table[offset // table.itemsize]
        raise AssertionError("the slot is another schedule's")

    def _slot(self) -> Slot:
        if not self._free:
            self._tables.append(table := cupy.empty(_SLOTS, self.dtype))
            self._free += range(table.data.ptr, table.data.ptr + table.nbytes, table.itemsize)
        return Slot(self._free.pop(), self._free)

    def _cell(self, value: Any, accesses: list[_Access]) -> Cell:
        if isinstance(value, DeviceScalar):
            if value.schedule is not self and isinstance(value.cell, Slot):
                value.schedule.settle(value.cell)
            return value.cell
        if isinstance(value, cupy.ndarray):
            accesses.append(_access(checked(value, self.dtype, "a formula"), False))
            return Slot(value.data.ptr)
        with np.errstate(over="ignore"):
            return float(self.dtype.type(value))

    def _ready(self, cells: Sequence[Any]) -> int:
        return max([0, *(cell.ready or 0 for cell in cells if type(cell) is Slot)])

    def _after(self, accesses: Sequence[_Access], is_call: bool = False) -> int:
        """The first wave that comes late enough for these."""
        first = self._next_wave
        for access in accesses:
            for number, earlier in self._accesses.get(access.allocation, ()):
                if access.writes or earlier.writes:
                    in_step = is_call or (access.layout and access.layout == earlier.layout)
                    first = max(first, number if in_step else number + 1)
        return first

    def _wave(self, number: int) -> _Wave:
        while number >= self._next_wave + len(self._waves):
            self._waves.append(_Wave())
        return self._waves[number - self._next_wave]

    def _placed(self, number: int, accesses: Sequence[_Access]) -> None:
        if _fusing.schedule is not self:
            self.flush()
            return
        for access in accesses:
            if access.writes:
                self._accesses[access.allocation] = []
        for access in accesses:
            self._accesses.setdefault(access.allocation, []).append((number, access))

    def _take_formulas(self, wave: int) -> list[Formula]:
        due, later = list[Formula](), list[Formula]()
        for formula in self._formulas:
            (due if (formula.results[0].ready or 0) <= wave else later).append(formula)
        self._formulas = later
        return due
