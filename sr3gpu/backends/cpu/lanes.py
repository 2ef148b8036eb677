"""Explicit vectors for Numba: `LANES` numbers that move through arithmetic as one.

They exist for `lookup`. Neighbouring rays read neighbouring pixels, so two plain loads and a
shuffle can replace a gather at a fraction of its cost, and no compiler finds that by itself.
"""

import operator
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from sr3gpu.backends.cpu.threads import subroutine

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
_AVX512, _AVX2 = "+avx512f" in _FEATURES, "+avx2" in _FEATURES

LANES = 16 if _AVX512 else 8
WINDOW = 2 * LANES
_CACHE_LINE = 64  # bytes

# For a part of a loop: it costs no call, and compiles sooner as Python cannot call it. It counts no
# references to arrays, so it may neither make nor return one.
inlined: Any = njit(
    forceinline=True,
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)


def shuffles(span: float) -> Literal[True] | None:
    """The last argument of `lookup`, for indices that stay below `span`.

    Numba compiles once for each type, so True and None leave no branch in the loop.
    """
    return True if _AVX2 and span < WINDOW else None


_INT = ir.IntType(32)
_INDICES = ir.VectorType(_INT, LANES)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype} x {LANES})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    """Lanes as they are; a number rounded to their type and repeated in each."""
    if isinstance(given, Lanes):
        return value
    blank = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(
        blank, context.cast(builder, value, given, wanted.dtype), _INT(0)
    )
    return builder.shuffle_vector(first, blank, ir.Constant(_INDICES, None))


def address_of(
    context: Any, builder: Any, array_type: Any, array: Any, offset: Any, reach: int = 0
) -> Any:
    """With NUMBA_BOUNDSCHECK=1, the `reach` entries from there on must be within the array."""
    array = context.make_array(array_type)(context, builder, array)
    if config.BOUNDSCHECK and reach:
        for index in (offset, builder.add(offset, offset.type(reach - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [offset])


def _load(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4, typ=vector)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, Lanes) else b

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left = _as_lanes(context, builder, args[0], a, lanes)
            right = _as_lanes(context, builder, args[1], b, lanes)
            if isinstance(lanes.dtype, types.Integer):
                return getattr(builder, instruction.removeprefix("f"))(left, right)
            return getattr(builder, instruction)(left, right, flags=("contract",))

        return lanes(a, b), generate

    @overload(operation, strict=False)
    def choose(a: Any, b: Any) -> Any:
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: apply(a, b)
        return None


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset : offset + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return _load(builder, address_of(context, builder, array, args[0], args[1], LANES), vector)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """``array.flat[offset : offset + LANES] = lanes``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, args[0], args[1], LANES)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), generate


def _first_lanes(context: Any, builder: Any, count: Any) -> Any:
    limit = _as_lanes(context, builder, count, types.intp, Lanes(types.int32))
    return builder.icmp_signed("<", ir.Constant(_INDICES, list(range(LANES))), limit)


def _masked(operation: str, dtype: Any) -> str:
    return f"llvm.masked.{operation}.v{LANES}f{dtype.bitwidth}.p0"


@intrinsic
def load_first(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """`load`, with zeros in place of all lanes but the first `count`, which are not touched."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(context.get_value_type(signature.return_type), None)
        address = address_of(context, builder, array, args[0], args[1])
        where = builder.bitcast(address, zero.type.as_pointer()), _INT(4)
        mask = _first_lanes(context, builder, args[2])
        return _call(builder, _masked("load", array.dtype), zero.type, *where, mask, zero)

    return Lanes(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def store_first(typing: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """`store`, for the first `count` lanes only."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, args[0], args[1])
        where = builder.bitcast(address, args[3].type.as_pointer()), _INT(4)
        # Before AVX-512, a masked store takes AMD's processors ten times as long as a plain one.
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(LANES)), True) as ways:
            with ways[0]:
                builder.store(args[3], where[0], align=4)
            with ways[1]:
                mask = _first_lanes(context, builder, args[2])
                _call(builder, _masked("store", array.dtype), ir.VoidType(), args[3], *where, mask)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, lanes), generate


@intrinsic
def transpose(typing: Any, array: Any, shift: Any, offsets: Any, first: Any, out: Any) -> Any:
    """Fill the square `out` with the vectors at ``shift + offsets[first:]`` as its columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(Lanes(array.dtype))
        base = address_of(context, builder, array, args[0], args[1])
        table = address_of(context, builder, offsets, args[2], args[3])
        rows = [
            _load(builder, builder.gep(base, [builder.load(builder.gep(table, [_INT(k)]))]), vector)
            for k in range(LANES)
        ]
        # A perfect shuffle, repeated once for each bit of an index, swaps row and column.
        half = LANES // 2
        zips = [[k // 2 + start + k % 2 * LANES for k in range(LANES)] for start in (0, half)]
        for _ in range(half.bit_length()):
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], ir.Constant(_INDICES, lanes))
                for k in range(half)
                for lanes in zips
            ]
        for k, row in enumerate(rows):
            address = address_of(context, builder, out, args[4], _INT(k * LANES))
            builder.store(row, builder.bitcast(address, vector.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, offsets, types.intp, out), generate


@intrinsic
def positive_part(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(args[0].type, None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[0], zero)

    return lanes(lanes), generate


@intrinsic
def absolute(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.fabs.v{LANES}f{lanes.dtype.bitwidth}", args[0].type, args[0])

    return lanes(lanes), generate


@intrinsic
def at_most(typing: Any, lanes: Any, limit: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        top = _as_lanes(context, builder, args[1], limit, lanes)
        return builder.select(builder.fcmp_ordered("<", args[0], top), args[0], top)

    return lanes(lanes, limit), generate


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (half := vector.type.count // 2) > 0:
            halves = (list(range(first, first + half)) for first in (0, half))
            masks = (ir.Constant(ir.VectorType(_INT, half), each) for each in halves)
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks))
        return builder.extract_element(vector, _INT(0))

    return lanes.dtype(lanes), generate


@intrinsic
def whole_and_fraction(typing: Any, lanes: Any) -> Any:
    """The two parts of numbers that are not negative."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(args[0], _INDICES)
        fraction = builder.fsub(args[0], builder.sitofp(whole, args[0].type))
        return context.make_tuple(builder, signature.return_type, [whole, fraction])

    return types.Tuple([Lanes(types.int32), lanes])(lanes), generate


@intrinsic
def lookup(typing: Any, array: Any, offset: Any, indices: Any, shuffle: Any) -> Any:
    """``array.flat[offset + indices]``. A shuffle reads all `WINDOW` entries from the offset."""
    read, reach = (_gather, 0) if isinstance(shuffle, types.NoneType) else (_shuffle, WINDOW)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, args[0], args[1], reach)
        return read(builder, address, args[2], context.get_value_type(signature.return_type))

    return Lanes(array.dtype)(array, types.intp, indices, shuffle), generate


@intrinsic
def following(typing: Any, indices: Any) -> Any:
    """``indices + 1``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.add(args[0], ir.Constant(_INDICES, [1] * LANES))

    return indices(indices), generate


@intrinsic
def strided(typing: Any, indices: Any, stride: Any, first: Any) -> Any:
    """``first + stride * indices``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        step, start = (_as_lanes(context, builder, arg, types.intp, indices) for arg in args[1:])
        return builder.add(builder.mul(args[0], step), start)

    return indices(indices, types.intp, types.intp), generate


@intrinsic
def first_lane(typing: Any, indices: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sext(builder.extract_element(args[0], _INT(0)), cgutils.intp_t)

    return types.intp(indices), generate


@intrinsic
def entry(typing: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset]``, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address_of(context, builder, array, args[0], args[1], 1))

    return array.dtype(array, types.intp), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring ``array.flat[offset]`` into cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(address_of(context, builder, array, *args), cgutils.voidptr_t)
        to_read, nearest_cache, as_data = _INT(0), _INT(3), _INT(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, nearest_cache, as_data)
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Zeros of the array's dtype."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Lanes(array.dtype)(array), generate


def _gather(builder: Any, address: Any, indices: Any, vector: Any) -> Any:
    result = ir.Constant(vector, ir.Undefined)
    for lane in map(_INT, range(LANES)):
        entry = builder.load(builder.gep(address, [builder.extract_element(indices, lane)]))
        result = builder.insert_element(result, entry, lane)
    return result


def _shuffle(builder: Any, address: Any, indices: Any, vector: Any) -> Any:
    low = _load(builder, address, vector)
    high = _load(builder, builder.gep(address, [_INT(LANES)]), vector)
    if vector.element == ir.FloatType():
        return _permute(builder, low, high, indices)

    # A double moves as its two halves.
    def picked(first: Any, second: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(
            first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
        )

    low, high = (
        builder.bitcast(part, ir.VectorType(ir.FloatType(), WINDOW)) for part in (low, high)
    )
    even, odd = (
        _permute(builder, picked(low, low, half), picked(high, high, half), indices)
        for half in (list(range(0, WINDOW, 2)), list(range(1, WINDOW, 2)))
    )
    return builder.bitcast(
        picked(even, odd, [k // 2 + k % 2 * LANES for k in range(WINDOW)]), vector
    )


def _permute(builder: Any, low: Any, high: Any, indices: Any) -> Any:
    vector = low.type
    if _AVX512:
        return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", vector, low, indices, high)
    return builder.select(
        builder.icmp_signed("<", indices, ir.Constant(_INDICES, [LANES] * LANES)),
        _call(builder, "llvm.x86.avx2.permps", vector, low, indices),
        _call(builder, "llvm.x86.avx2.permps", vector, high, indices),
    )


@subroutine
def add_to(array: Any, offset: int, term: Any) -> None:
    store(array, offset, load(array, offset) + term)


@subroutine
def aligned(size: int, like: Any) -> Any:
    """An empty vector that starts on a cache line, so that no load from it straddles two."""
    room = np.empty(size + _CACHE_LINE, like.dtype)
    skip = -np.intp(room.ctypes.data) % _CACHE_LINE // room.itemsize
    return room[skip : skip + size]


@subroutine
def counting(size: int, like: Any) -> Any:
    """``np.arange``, in the dtype of another array."""
    numbers = np.empty(size, like.dtype)
    for k in range(size):
        numbers[k] = k
    return numbers
