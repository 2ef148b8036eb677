"""The four corners of bilinear interpolation, read or added to at any place in each lane.

The array holds each value beside its neighbour in the next line. A cell's corners are then four
consecutive entries, which take one load or one store where a gather or a scatter would take four.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sr3gpu.backends.cpu.lanes import LANES, Lanes, address_of

_CORNERS = 4
_INT = ir.IntType(32)


def _cells(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """A pointer to the corners in each lane."""
    array, indices = signature.args[0], cgutils.alloca_once_value(builder, args[2])
    cell = ir.VectorType(context.get_value_type(array.dtype), _CORNERS).as_pointer()
    # To load an index costs less than to extract it, which the compiler would otherwise do.
    barrier = ir.FunctionType(ir.VoidType(), [indices.type])
    builder.asm(barrier, "", "r,~{memory}", [indices], side_effect=True)
    table, found = builder.bitcast(indices, _INT.as_pointer()), []
    for lane in range(LANES):
        index = builder.zext(builder.load(builder.gep(table, [_INT(lane)])), cgutils.intp_t)
        at = address_of(context, builder, array, args[0], builder.add(args[1], index), _CORNERS)
        found.append(builder.bitcast(at, cell))
    return found


def _picked(builder: Any, first: Any, second: Any, entries: Any) -> Any:
    entries = list(entries)
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT, len(entries)), entries)
    )


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Four vectors, with each run of four lanes transposed among them."""

    def mixed(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
        runs = range(0, LANES, _CORNERS)
        return _picked(builder, first, second, (run + k for run in runs for k in pattern))

    zips = (0, LANES, 1, LANES + 1), (2, LANES + 2, 3, LANES + 3)
    halves = (0, 1, LANES, LANES + 1), (2, 3, LANES + 2, LANES + 3)
    zipped = [[mixed(rows[k], rows[k + 1], pattern) for k in (0, 2)] for pattern in zips]
    return [mixed(first, second, pattern) for first, second in zipped for pattern in halves]


@intrinsic
def corners(typing: Any, array: Any, offset: Any, indices: Any) -> Any:
    """``array.flat[offset + indices + k]``, for each k up to 4."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cells = _cells(context, builder, signature, args)
        rows = []
        for row in range(_CORNERS):
            parts = [builder.load(at, align=4, typ=at.type.pointee) for at in cells[row::_CORNERS]]
            while len(parts) > 1:
                both = range(2 * parts[0].type.count)
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [_picked(builder, first, second, both) for first, second in pairs]
            rows += parts
        return context.make_tuple(builder, signature.return_type, _transposed(builder, rows))

    return types.UniTuple(Lanes(array.dtype), _CORNERS)(array, types.intp, indices), generate


@intrinsic
def add_to_corners(typing: Any, array: Any, offset: Any, indices: Any, terms: Any) -> Any:
    """The adjoint of `corners`. Lanes may share a cell."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = _transposed(builder, cgutils.unpack_tuple(builder, args[3]))
        for lane, at in enumerate(_cells(context, builder, signature, args)):
            row, first = rows[lane % _CORNERS], lane - lane % _CORNERS
            term = _picked(builder, row, row, range(first, first + _CORNERS))
            total = builder.fadd(builder.load(at, align=4, typ=term.type), term)
            builder.store(total, at, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, indices, terms), generate
