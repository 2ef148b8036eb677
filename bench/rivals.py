"""The peers, set up as their users would."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

import sr3gpu as sg

Pair = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]


def _astra_projector(A: sg.tomo.Projector) -> Any:
    import astra

    g, (height, width) = A.geometry, (A.pixel_size * n / 2 for n in A.in_shape)
    volume = astra.create_vol_geom(*A.in_shape, -width, width, -height, height)
    detector = g.spacing, g.detectors, g.angles.copy()
    if isinstance(g, sg.tomo.FanBeam):
        distances = g.source_origin, g.source_detector - g.source_origin
        return astra.create_projector(
            "line_fanflat", astra.create_proj_geom("fanflat", *detector, *distances), volume
        )
    return astra.create_projector("linear", astra.create_proj_geom("parallel", *detector), volume)


def astra_pair(A: sg.tomo.Projector) -> Pair:
    import astra

    operator = astra.OpTomo(_astra_projector(A))
    return operator.FP, operator.BP


def astra_fbp(sinogram: np.ndarray, geometry: sg.tomo.ParallelBeam) -> np.ndarray:
    import astra

    return astra.OpTomo(_astra_projector(sg.tomo.Projector(geometry))).reconstruct("FBP", sinogram)


def mbirjax_default(data: np.ndarray, geometry: sg.tomo.ParallelBeam) -> np.ndarray:
    """From a sinogram or a stack, to (slice, row, column)."""
    import mbirjax

    stack = data.reshape(len(data), -1, geometry.detectors)
    model = mbirjax.ParallelBeamModel(stack.shape, geometry.angles.copy())
    volume, _ = model.recon(stack, logfile_path=os.devnull, print_logs=False)
    return np.moveaxis(np.asarray(volume), 2, 0)


def svmbir_default(stack: np.ndarray, geometry: sg.tomo.ParallelBeam) -> np.ndarray:
    import svmbir

    # Its rays run a quarter of a turn from ours, and its angles the other way.
    return svmbir.recon(stack, -geometry.angles - np.pi / 2, verbose=0)


def stored_matrix(A: sg.tomo.Projector) -> scipy.sparse.csr_matrix:
    import astra

    handle = astra.projector.matrix(_astra_projector(A))
    matrix = astra.matrix.get(handle).astype(np.float32)
    astra.matrix.delete(handle)
    return matrix


def csr_pair(A: sg.tomo.Projector) -> Pair:
    matrix = stored_matrix(A)
    return lambda x: (matrix @ x.ravel()).reshape(A.out_shape), lambda r: (
        matrix.T @ r.ravel()
    ).reshape(A.in_shape)


def own_pair(A: sg.tomo.Projector) -> Pair:
    return A.__matmul__, A.T.__matmul__


def pdhg(
    pair: Pair, b: np.ndarray, lam: float, norm: float, balance: float
) -> Iterator[np.ndarray]:
    """Chambolle and Pock's method for anisotropic TV, with the gradient scaled to ‖A‖ = `norm`.

    The primal step is `balance`/‖K‖ and the dual one 1/(`balance`·‖K‖).
    """
    forward, adjoint = pair
    x = ahead = np.zeros_like(adjoint(b))
    L = sg.Gradient(x.shape)
    p, q = np.zeros_like(b), L @ x
    tau, sigma = balance / (2**0.5 * norm), 1 / (balance * 2**0.5 * norm)
    while True:
        p = (p + sigma * (forward(ahead) - b)) / (1 + sigma)
        q = np.clip(q + sigma * norm**2 / 8 * (L @ ahead), -lam, lam)
        step = tau * (adjoint(p) + L.T @ q)
        x, ahead = x - step, x - 2 * step
        yield x
