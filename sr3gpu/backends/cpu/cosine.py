"""The cosine filter, on many lines at once.

A library transforms one line after another, with the vectors of the oldest processor that it
supports. Here each lane holds its own line, and two real lines make one complex one (Makhoul,
1980), so a butterfly is plain vector arithmetic and a permutation is only a table of addresses.

A pass transforms the first axis and stores it as the last. The pass for the last axis also applies
the gains and transforms back, and the others are then undone in turn.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, load, load_first, store, store_first
from sr3gpu.backends.cpu.padding import aligned_array, copy_columns
from sr3gpu.backends.cpu.threads import compiled, in_parallel, subroutine

_PAIR = 2 * LANES  # a complex entry of each line: all the real parts, then the imaginary ones
_ODD_RADICES = (13, 11, 7, 5, 3)  # a butterfly costs the square of its radix
# For a square that is being transposed, or for the sums and differences of an odd butterfly.
_SPARE = max(LANES, max(_ODD_RADICES) + 1) * _PAIR
_THIN = 96  # planes, up to which a matrix beats the FFT across them
_MANY = 2**17  # entries, from which filtering rows here repays the time to compile it
_BLOCK = 8 * LANES  # columns of a product whose sums stay in registers


class _Plan(NamedTuple):
    """One direction of a transform of one length. Places are offsets into the workspace."""

    entries: Array  # the place of each input
    exits: Array  # and of each output, repeated up to a whole vector
    stages: Array  # (place, radix, butterflies), depth first so that they stay in cache
    roots: Array  # of unity, as (real, imaginary)
    partners: Array  # the places of frequencies k and n − k
    mixes: Array  # the complex 2 × 2 matrix between their Fourier and cosine coefficients


def suits(lengths: Shape, shape: Shape) -> bool:
    is_smooth = all(math.prod(_radices(n)) == n for n in lengths)
    if len(lengths) == 1:
        return is_smooth and math.prod(shape) >= _MANY and math.prod(shape[:-1]) >= _PAIR
    return is_smooth and len(lengths) in (2, len(shape))


def cosine_filter(gains: Array, shape: Shape) -> Map:
    if gains.ndim == 1:
        return _by_rows(gains, shape)
    if len(shape) > gains.ndim:
        return _by_planes(gains[None], shape)
    if gains.ndim == 3:
        return _across_planes(gains, shape)
    (*outer, n), dtype = gains.shape, gains.dtype
    table, buffers = _table(gains), [aligned_array((gains.size,), dtype) for _ in range(2)]

    def apply(x: Array, out: Array) -> Array:
        for axis, length in enumerate(outer):
            x = x.reshape(shape[axis], -1)
            target = buffers[axis % 2][: x.shape[1] * length].reshape(-1, length)
            x = _pass(_forward, x.shape[1], x, _plan(length, False, dtype), target)
        x = x.reshape(shape[-1], -1)
        _pass(_filter, x.shape[1], x, _plan(n, False, dtype), table, _plan(n, True, dtype), x)
        for axis, length in reversed(list(enumerate(outer))):
            x = x.reshape(-1, length)
            target = (buffers[(axis + 1) % 2] if axis else out.ravel())[: shape[axis] * len(x)]
            x = _pass(_inverse, len(x), x, _plan(length, True, dtype), target.reshape(-1, len(x)))
        return out

    return apply


def _table(gains: Array) -> Array:
    """In the middle pass a workspace holds `_PAIR` lines, so their gains are stored together."""
    lines = gains.reshape(-1, gains.shape[-1])
    table = np.pad(lines, [(0, -len(lines) % _PAIR), (0, 0)])
    table = table.reshape(-1, _PAIR, gains.shape[-1]).swapaxes(1, 2)
    return np.divide(table, gains.size, out=aligned_array(table.shape, gains.dtype))


def _by_rows(gains: Array, shape: Shape) -> Map:
    table, rows = _table(np.tile(_PAIR * gains, (_PAIR, 1))), math.prod(shape[:-1])
    there, back = (_plan(len(gains), inverse, gains.dtype) for inverse in (False, True))

    def apply(x: Array, out: Array) -> Array:
        _pass(_filter_rows, rows, x.reshape(rows, -1), there, table, back, out.reshape(rows, -1))
        return out

    return apply


def _by_planes(gains: Array, shape: Shape, divisor: int = 1) -> Map:
    """One plane at a time, which stays in cache. Each has its own gains, or all share the first."""
    first = _table(gains[0])
    tables = aligned_array((len(gains), *first.shape), gains.dtype)
    for table, own in zip(tables, gains, strict=True):
        table[:] = _table(own / divisor)
    plans = [_plan(n, inverse, gains.dtype) for n in gains.shape[1:] for inverse in (False, True)]

    def apply(x: Array, out: Array) -> Array:
        given, target = (array.reshape(-1, *shape[-2:]) for array in (x, out))
        in_parallel(_filter_planes, len(given), given, *plans, tables, target, cost=8 * first.size)
        return out

    return apply


def _across_planes(gains: Array, shape: Shape) -> Map:
    """The first axis is transformed where it is, in the output if that is long enough. Along a
    short one, the transform is a product with its matrix."""
    n, columns, dtype = len(gains), math.prod(shape[1:]), gains.dtype
    there: tuple[Any, Any]
    back: tuple[Any, Any]
    if n <= _THIN:
        matrix = scipy.fft.dct(np.eye(n), axis=0, norm="ortho")[:, : shape[0]]
        there, back = ((_product, np.ascontiguousarray(m, dtype)) for m in (matrix, matrix.T))
    else:
        there, back = (_down, _plan(n, False, dtype)), (_up, _plan(n, True, dtype))
    within, blocks = _by_planes(gains, shape, 1 if n <= _THIN else n), -(-columns // _BLOCK)
    longer = aligned_array((n, columns), dtype) if n > shape[0] else None

    def apply(x: Array, out: Array) -> Array:
        x, target = x.reshape(-1, columns), out.reshape(-1, columns)
        planes, cost = target if longer is None else longer, 2 * _BLOCK * n
        in_parallel(there[0], blocks, there[1], x, planes, cost=cost)
        within(planes, planes)
        in_parallel(back[0], blocks, back[1], planes, target, cost=cost)
        return out

    return apply


def _pass(loop: Any, lines: int, source: Array, *args: Any) -> Array:
    in_parallel(loop, -(-lines // _PAIR), source, *args, cost=4 * _PAIR * source.size // lines)
    return args[-1]


def _radices(n: int) -> list[int]:
    radices = []
    for radix in (*_ODD_RADICES, 4, 2):
        while n % radix == 0:
            radices.append(radix)
            n //= radix
    return sorted(radices, key=lambda radix: radix == 4)


@functools.lru_cache(64)
def _plan(n: int, inverse: bool, dtype: np.dtype) -> _Plan:
    radices, k = _radices(n), np.arange(n)
    # Decimation in frequency leaves coefficient k at the index with its digits reversed.
    stages, places, blocks = [], np.zeros(n, np.intp), 1
    for radix in radices:
        span = n // blocks // radix
        stages += [(_PAIR * start, radix, span) for start in range(0, n, n // blocks)]
        places += k // blocks % radix * span
        blocks *= radix
    stages.sort(key=lambda stage: stage[0])

    folded = np.where(k % 2, n - 1 - k // 2, k // 2)  # the even samples, then the odd backwards
    low = k[1 : n // 2 + 1]
    turn = np.exp(-0.5j * np.pi * low / n)
    if inverse:  # the same FFT, read backwards
        entries, exits, partners = k, places[-folded], [low, n - low]
        mixes = [turn.conj(), -1j * turn.conj(), turn, 1j * turn]
    else:
        entries, exits, partners = folded, places, [places[low], places[n - low]]
        mixes = [turn / 2, turn.conj() / 2, 0.5j * turn, -0.5j * turn.conj()]
    return _Plan(
        _PAIR * entries,
        _PAIR * np.pad(exits, (0, -n % LANES), "edge"),
        np.array(stages, np.intp).reshape(-1, 3),
        np.exp(-2j * np.pi * k / n).view(float).astype(dtype).reshape(n, 2),
        _PAIR * np.column_stack(partners),
        np.column_stack(mixes).view(float).astype(dtype),
    )


@compiled
def _product(start: int, stop: int, matrix: Array, source: Array, out: Array) -> None:
    given, columns = source.shape
    tile = lanes.aligned(given * _BLOCK, source)
    for first in range(start * _BLOCK, stop * _BLOCK, _BLOCK):
        for row in range(given):
            for at in range(first, first + _BLOCK, LANES):
                entries = load_first(source, row * columns + at, columns - at)
                store(tile, row * _BLOCK + at - first, entries)
        for row in range(len(out)):
            for half in (0, _BLOCK // 2):
                a = b = c = d = lanes.zeros(source)
                for j in range(given):
                    at, entry = j * _BLOCK + half, matrix[row, j]
                    a, b = a + entry * load(tile, at), b + entry * load(tile, at + LANES)
                    at += _PAIR
                    c, d = c + entry * load(tile, at), d + entry * load(tile, at + LANES)
                for k, total in enumerate((a, b, c, d)):
                    at = first + half + k * LANES
                    store_first(out, row * columns + at, columns - at, total)


@compiled
def _down(start: int, stop: int, plan: _Plan, source: Array, out: Array) -> None:
    """Each column of those blocks to its cosines. `out` may be `source`, as in `_up`."""
    n, columns = out.shape
    work, spare = lanes.aligned(n * _PAIR, source), lanes.aligned(_SPARE, source)
    for first in range(start * _BLOCK, min(stop * _BLOCK, columns), _PAIR):
        _columns_to_cosines(source, first, plan, work, spare)
        for k in range(n):
            for at in (first, first + LANES):
                entries = load(work, plan.exits[k] + at - first)
                store_first(out, k * columns + at, columns - at, entries)


@compiled
def _up(start: int, stop: int, plan: _Plan, source: Array, out: Array) -> None:
    n, columns = source.shape
    work, spare = lanes.aligned(n * _PAIR, source), lanes.aligned(_SPARE, source)
    for first in range(start * _BLOCK, min(stop * _BLOCK, columns), _PAIR):
        for k in range(n):
            for at in (first, first + LANES):
                store(
                    work, k * _PAIR + at - first, load_first(source, k * columns + at, columns - at)
                )
        _cosines_to_columns(work, plan, spare, out, first)


@compiled
def _filter_planes(
    start: int,
    stop: int,
    source: Array,
    down: _Plan,
    up: _Plan,
    across: _Plan,
    back: _Plan,
    gains: Array,
    out: Array,
) -> None:
    columns, length = source.shape[2], len(down.entries)
    turned = lanes.aligned(columns * length, source).reshape(columns, length)
    for plane in range(start, stop):
        _forward(0, -(-columns // _PAIR), source[plane], down, turned)
        _filter(0, -(-length // _PAIR), turned, across, gains[plane % len(gains)], back, turned)
        _inverse(0, -(-columns // _PAIR), turned, up, out[plane])


@compiled
def _filter_rows(
    start: int, stop: int, source: Array, plan: _Plan, gains: Array, back: _Plan, out: Array
) -> None:
    rows, width = source.shape
    turned = lanes.aligned(width * _PAIR, source).reshape(width, _PAIR)
    turned[:] = 0
    for first in range(start * _PAIR, stop * _PAIR, _PAIR):
        count = min(_PAIR, rows - first)
        copy_columns(0, width, source[first : first + count], turned, 0)
        _filter(0, 1, turned, plan, gains, back, turned)
        copy_columns(0, count, turned, out[first : first + count], 0)


@compiled
def _forward(start: int, stop: int, source: Array, plan: _Plan, out: Array) -> None:
    """Each column of `source`, padded with zeros, to a row of `out`."""
    lines, n = out.shape
    work, tile = lanes.aligned(n * _PAIR, source), lanes.aligned(_SPARE, source)
    for first in range(start * _PAIR, stop * _PAIR, _PAIR):
        _columns_to_cosines(source, first, plan, work, tile)
        for top in range(first, min(first + _PAIR, lines), LANES):
            for k in range(0, n, LANES):
                lanes.transpose(work, top - first, plan.exits, k, tile)
                for row in range(min(LANES, lines - top)):
                    store_first(out, (top + row) * n + k, n - k, load(tile, row * LANES))


@compiled
def _filter(
    start: int, stop: int, source: Array, plan: _Plan, gains: Array, back: _Plan, out: Array
) -> None:
    """Each column there and back, with the gains in between."""
    n = len(plan.entries)
    work, scaled = lanes.aligned(n * _PAIR, source), lanes.aligned(n * _PAIR, source)
    tile = lanes.aligned(_SPARE, source)
    for block in range(start, stop):
        _columns_to_cosines(source, block * _PAIR, plan, work, tile)
        for k in range(n):
            for half in (0, LANES):
                gain = load(gains, (block * n + k) * _PAIR + half)
                store(scaled, k * _PAIR + half, gain * load(work, plan.exits[k] + half))
        _cosines_to_columns(scaled, back, tile, out, block * _PAIR)


@compiled
def _inverse(start: int, stop: int, source: Array, plan: _Plan, out: Array) -> None:
    """Each row of `source` to a column of `out`, which may be cut short."""
    lines, n = source.shape
    work, tile = lanes.aligned((n + LANES) * _PAIR, source), lanes.aligned(_SPARE, source)
    rows = np.arange(LANES) * LANES
    for first in range(start * _PAIR, stop * _PAIR, _PAIR):
        for half in (0, LANES):
            for k in range(0, n, LANES):
                for row in range(LANES):
                    line = first + half + row
                    entries = load_first(source, line * n + k, n - k if line < lines else 0)
                    store(tile, row * LANES, entries)
                lanes.transpose(tile, 0, rows, 0, tile)
                for j in range(LANES):
                    store(work, (k + j) * _PAIR + half, load(tile, j * LANES))
        _cosines_to_columns(work, plan, tile, out, first)


@subroutine
def _columns_to_cosines(source: Array, first: int, plan: _Plan, work: Array, spare: Array) -> None:
    (given, lines), entries = source.shape, plan.entries
    for j in range(len(entries)):
        at, count = j * lines + first, lines - first if j < given else 0
        store(work, entries[j], load_first(source, at, count))
        store(work, entries[j] + LANES, load_first(source, at + LANES, count - LANES))
    _fourier(work, plan.stages, plan.roots, spare)
    _mix(work, plan.partners, plan.mixes)


@subroutine
def _cosines_to_columns(work: Array, plan: _Plan, spare: Array, out: Array, first: int) -> None:
    (kept, lines), exits = out.shape, plan.exits
    _mix(work, plan.partners, plan.mixes)
    _fourier(work, plan.stages, plan.roots, spare)
    for j in range(kept):
        for half in (0, LANES):
            at = first + half
            store_first(out, j * lines + at, lines - at, load(work, exits[j] + half))


@subroutine
def _get(work: Array, at: int) -> Any:
    return load(work, at), load(work, at + LANES)


@subroutine
def _put(work: Array, at: int, real: Any, imaginary: Any, cos: float, sin: float) -> None:
    """Store a complex vector times cos + i·sin."""
    store(work, at, real * cos - imaginary * sin)
    store(work, at + LANES, real * sin + imaginary * cos)


@subroutine
def _mix(work: Array, partners: Array, mixes: Array) -> None:
    for k in range(len(partners)):
        (a, ai), (b, bi) = _get(work, partners[k, 0]), _get(work, partners[k, 1])
        for side in range(2):
            at, j = partners[k, side], 4 * side
            p, pi, q, qi = mixes[k, j], mixes[k, j + 1], mixes[k, j + 2], mixes[k, j + 3]
            store(work, at, a * p - ai * pi + b * q - bi * qi)
            store(work, at + LANES, a * pi + ai * p + b * qi + bi * q)


@subroutine
def _fourier(work: Array, stages: Array, roots: Array, spare: Array) -> None:
    one, zero = roots[0, 0], roots[0, 1]
    for stage in range(len(stages)):
        start, radix, span = stages[stage, 0], stages[stage, 1], stages[stage, 2]
        gap, pace = span * _PAIR, np.int32(len(roots)) // np.int32(radix * span)
        for j in range(span):
            at, w = start + j * _PAIR, j * pace
            (a, ai), (b, bi) = _get(work, at), _get(work, at + gap)
            if radix == 4:
                (c, ci), (d, di) = _get(work, at + 2 * gap), _get(work, at + 3 * gap)
                a, ai, c, ci = a + c, ai + ci, a - c, ai - ci
                b, bi, d, di = b + d, bi + di, b - d, bi - di
                store(work, at, a + b)
                store(work, at + LANES, ai + bi)
                _put(work, at + gap, c + di, ci - d, roots[w, 0], roots[w, 1])
                _put(work, at + 2 * gap, a - b, ai - bi, roots[2 * w, 0], roots[2 * w, 1])
                _put(work, at + 3 * gap, c - di, ci + d, roots[3 * w, 0], roots[3 * w, 1])
            elif radix == 2:
                _put(work, at, a + b, ai + bi, one, zero)
                _put(work, at + gap, a - b, ai - bi, roots[w, 0], roots[w, 1])
            else:
                _odd_butterfly(work, at, gap, radix, roots, w, span * pace, spare)


@subroutine
def _odd_butterfly(
    work: Array, at: int, gap: int, radix: int, roots: Array, w: int, pace: int, spare: Array
) -> None:
    """Outputs k and radix − k share the sums and differences of inputs j and radix − j."""
    first, first_i = total, total_i = _get(work, at)
    for j in range(1, radix // 2 + 1):
        (a, ai), (b, bi) = _get(work, at + j * gap), _get(work, at + (radix - j) * gap)
        for part, value in enumerate((a + b, ai + bi, a - b, ai - bi)):
            store(spare, (4 * j + part) * LANES, value)
        total, total_i = total + (a + b), total_i + (ai + bi)
    store(work, at, total)
    store(work, at + LANES, total_i)
    for k in range(1, radix // 2 + 1):
        even, even_i, odd, odd_i, turn = first, first_i, lanes.zeros(work), lanes.zeros(work), 0
        for j in range(1, radix // 2 + 1):
            turn += k if turn + k < radix else k - radix
            (a, ai), (b, bi) = _get(spare, 2 * j * _PAIR), _get(spare, (2 * j + 1) * _PAIR)
            cos, sin = roots[turn * pace, 0], roots[turn * pace, 1]
            even = even + a * cos
            even_i = even_i + ai * cos
            odd = odd - bi * sin
            odd_i = odd_i + b * sin
        up, down = k * w, (radix - k) * w
        _put(work, at + k * gap, even + odd, even_i + odd_i, roots[up, 0], roots[up, 1])
        _put(
            work, at + (radix - k) * gap, even - odd, even_i - odd_i, roots[down, 0], roots[down, 1]
        )
