"""Whether a user's regulariser is convex, as far as its prox shows."""

from sr3gpu.operators.probes import noise
from sr3gpu.solvers.problem.base import Problem
from sr3gpu.solvers.problem.scales import balanced_weight

_OCTAVES = 16  # each way from the expected size of Lx, as R's own scale is not known


def looks_convex(problem: Problem) -> bool:
    """R is convex exactly if y = prox(v) and v − y never move in opposite directions."""
    backend, shape = problem.backend, problem.L.out_shape
    size = problem.size_of_x * problem.L_spectrum.typical or 1.0
    step, shared, last = 1 / balanced_weight(problem), noise(backend, shape, seed=0), None
    for octave in range(2 * _OCTAVES + 1):
        v = (shared + noise(backend, shape, octave + 1) / 2) * (size * 2.0 ** (octave - _OCTAVES))
        y = problem.reg.prox(v, step, backend.empty(shape))
        if last is not None:
            moved, along = y - last[1], v - last[0]
            # The margin allows for a prox that is itself an iteration.
            if bool(backend.dot(moved, along - moved) < -1e-3 * backend.dot(along, along)):
                return False
        last = v, y
    return True
