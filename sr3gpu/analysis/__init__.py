"""The paper's spectral analysis, by dense linear algebra on the host in float64.

A is m × n and L is p × n. Either may be any matrix or operator that `sr3` takes, and L may be
None. The limit is (m + p)·max(n, p) ≤ 10⁸ entries, which admits a 64² image.
"""

from sr3gpu.analysis.gsvd import Gsvd, gsvd
from sr3gpu.analysis.relaxed import (
    condition_numbers,
    relaxed_singular_values,
    relaxed_svd,
    relaxed_system,
    value_bounds,
)
from sr3gpu.analysis.standard_form import StandardForm, standard_form

__all__ = [
    "Gsvd",
    "StandardForm",
    "condition_numbers",
    "gsvd",
    "relaxed_singular_values",
    "relaxed_svd",
    "relaxed_system",
    "standard_form",
    "value_bounds",
]
