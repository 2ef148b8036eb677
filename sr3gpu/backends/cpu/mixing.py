"""A short weighted sum along the middle axis of (before, length, after), as in a wavelet level."""

from sr3gpu._types import Array
from sr3gpu.backends.cpu.threads import compiled, compiled_sum


@compiled
def mix_lines(start: int, stop: int, places: Array, weights: Array, x: Array, out: Array) -> None:
    for index in range(start, stop):
        block, entry = divmod(index, len(places))
        total = out[block, entry]
        total[:] = 0
        for tap in range(places.shape[1]):
            line, weight = x[block, places[entry, tap]], weights[entry, tap]
            for i in range(total.size):
                total[i] += weight * line[i]


@compiled_sum
def mix_entries(start: int, stop: int, places: Array, weights: Array, x: Array, out: Array) -> None:
    """For the last axis, of (before, length)."""
    for block in range(start, stop):
        line, mixed = x[block], out[block]
        for entry in range(len(places)):
            total = x.dtype.type(0)
            for tap in range(places.shape[1]):
                total += weights[entry, tap] * line[places[entry, tap]]
            mixed[entry] = total
