"""Regularised inverse problems, min ½‖Ax − b‖² + R(Lx), by the SR3 relaxation.

The public interface is this module's ``__all__`` and that of the modules it names.
"""

from sr3gpu import tomo
from sr3gpu.operators import Gradient, LinearOperator, check_adjoint
from sr3gpu.regularizers import L1, L21, L1Ball, L21Ball
from sr3gpu.solvers.lsqr import lsqr
from sr3gpu.solvers.result import ConvergenceWarning, Result, Status
from sr3gpu.solvers.sr3 import sr3

__version__ = "0.1.0"

__all__ = [
    "L1",
    "L21",
    "ConvergenceWarning",
    "Gradient",
    "L1Ball",
    "L21Ball",
    "LinearOperator",
    "Result",
    "Status",
    "check_adjoint",
    "lsqr",
    "sr3",
    "tomo",
]
