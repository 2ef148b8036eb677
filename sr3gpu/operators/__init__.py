"""Linear operators on shaped arrays."""

from sr3gpu.operators.adapters import as_operator
from sr3gpu.operators.bound import BoundOperator, RampPreconditioner, identity, stack
from sr3gpu.operators.core import Operator
from sr3gpu.operators.gradient import Gradient
from sr3gpu.operators.linear import LinearOperator
from sr3gpu.operators.probes import check_adjoint
from sr3gpu.operators.spectrum import Spectrum, spectrum
from sr3gpu.operators.wavelet import Wavelet
