"""Linear interpolation of a column of numbers at evenly spaced places, a vector at a time.

Where the step is near 1, lane k lies among the first few entries from k on. Loads that are one
entry apart then bring each lane its own neighbours, and no shuffle is needed.
"""

from typing import Any

from sr3gpu._types import Array
from sr3gpu.backends.cpu import lanes
from sr3gpu.backends.cpu.lanes import LANES, inlined, load, lookup, store

_SLIP = 2  # entries by which the last lane may gain on its own, for which four loads suffice
# Places are stepped as integers, so that a load need not wait for a float's conversion.
_BITS = 48
_ONE, _FARTHEST = 2**_BITS, 2 ** (61 - _BITS)


@inlined
def resample(
    column: tuple[Array, int, int],
    first: float,
    step: float,
    numbers: tuple[int, int],
    target: tuple[Array, int],
    adds: bool,
    counting: Any,
    shuffle: Any,
) -> None:
    """Entry k of the target takes the column at ``first + k·step``, or at its nearer end.

    Args:
        column: An array, the offset of its entry 0, and the number of its last entry.
        numbers: The first k, and the end of them. Whole vectors are written.
        target: An array, and the offset of its entry 0.
    """
    (array, offset, last), (out, at), (k, end) = column, target, numbers
    real, slip = array.dtype.type, (LANES - 1) * (step - 1)
    place, stride, limit = -1, 0, (last - LANES - _SLIP) * _ONE
    if abs(slip) <= _SLIP and abs(first) + 2 * end < _FARTHEST and last < _FARTHEST:
        place, stride = int((first + k * step + min(slip, 0)) * _ONE), int(LANES * step * _ONE)
    gains = real(step - 1) * counting - real(min(slip, 0))
    while k < end:
        while place >= 0 and place < limit and k < end:
            t = gains + real(place & _ONE - 1) * real(1 / _ONE)
            value = _near(array, offset + (place >> _BITS), t, abs(slip) > 1)
            store(out, at + k, value + load(out, at + k) if adds else value)
            k, place = k + LANES, place + stride
        if k < end:
            t = real(first + k * step) + real(step) * counting
            value = _anywhere(
                array, offset, lanes.at_most(lanes.positive_part(t), real(last)), shuffle
            )
            store(out, at + k, value + load(out, at + k) if adds else value)
            k, place = k + LANES, place + stride


@inlined
def _near(array: Array, offset: int, t: Any, is_wide: bool) -> Any:
    """Lane k takes the entries from offset + k on at t, which is at most 2, or 3 if it is wide."""
    real = array.dtype.type
    a, b, c = load(array, offset), load(array, offset + 1), load(array, offset + 2)
    within = lanes.at_most(t, real(1))
    value = a + within * (b - a) + (t - within) * (c - b)
    if is_wide:
        value = value + lanes.positive_part(t - real(2)) * (load(array, offset + 3) - c - (c - b))
    return value


@inlined
def _anywhere(array: Array, offset: int, places: Any, shuffle: Any) -> Any:
    whole, fraction = lanes.whole_and_fraction(places)
    first = lanes.first_lane(whole)
    indices = lanes.strided(whole, 1, -first)
    left = lookup(array, offset + first, indices, shuffle)
    return left + fraction * (lookup(array, offset + first + 1, indices, shuffle) - left)
