"""From detector counts to line integrals."""

import numpy as np


def line_integrals(counts: np.ndarray, flat: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """−log((counts − dark) / (flat − dark)), and NaN where a pixel saw no light."""
    signal, beam = counts - dark, flat - dark
    lit = (signal > 0) & (beam > 0)
    with np.errstate(all="ignore"):
        return np.where(lit, -np.log(signal / beam), np.nan)
