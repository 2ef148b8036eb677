"""How far the primal–dual iteration still has to go, which is the default stop in tomography."""

from sr3gpu._types import Scalar
from sr3gpu.backends import Backend

FEWEST_STEPS = 2  # before which p has not answered x, and no estimate holds
_FEWEST_TO_GO, _MOST_TO_GO = 2.5, 50  # as measured on phantoms and scans of 20 to 900 views


def steps_to_go(backend: Backend, steps: int, rayleigh: Scalar) -> Scalar:
    """The distance to the minimiser, as a multiple of the last step d.

    It is larger the longer convergence has taken, and the smaller the Rayleigh quotient of AᵀΣA/c
    at d. Where that is 0, as in a missing wedge, only R moves x, and slowly.
    """
    usual = backend.scalar(max(_FEWEST_TO_GO, steps / 4))
    return backend.xp.maximum(usual, 1 / (rayleigh + 1 / _MOST_TO_GO))
