"""Launch code for kernels/denoise.cu."""

from functools import partial

import cupy
import numpy as np

from sr3gpu._types import Array, Shape
from sr3gpu.backends.cuda.cosine import CosineFilter
from sr3gpu.backends.cuda.raw import blocks_for, launch
from sr3gpu.backends.cuda.schedule import Schedule
from sr3gpu.backends.records import Denoising


class DenoisingSteps:
    """Neighbours read the old x and state, so a step writes the new ones to spares, and swaps."""

    def __init__(
        self, schedule: Schedule, cosines: CosineFilter, shape: Shape, terms: Denoising
    ) -> None:
        self._schedule, self._cosines, dtype = schedule, cosines, schedule.dtype
        self._correction = cupy.empty_like(cosines.folded)
        axes, scales = len(terms.along.axes), np.array([*terms.along.scales, 0, 0][:3], dtype)
        self._spares = [cupy.empty(shape, dtype), cupy.empty((axes, *shape), dtype)]
        numbers = terms.c, terms.rho, terms.mu, terms.alpha, terms.clamp.radius, terms.share
        self._kernel = partial(
            launch,
            *("denoise.cu", "denoise", dtype, blocks_for(cosines.folded.size)),
            *(cosines.grid, len(cosines.folded), scales, *map(float, numbers)),
            *(terms.clamp.weights, *(terms.bounds or (None, None))),
            AXES=axes,
            ISOTROPIC=terms.clamp.members > 1,
            BOUNDED=terms.bounds is not None,
        )

    def __call__(
        self, At_p: Array, anchor: Array, x: Array, states: list[Array], steps: int
    ) -> tuple[Array, list[Array]]:
        schedule, cosines, (state, *bound_states) = self._schedule.in_charge, self._cosines, states
        correction, bound_state = None, bound_states[0] if bound_states else None
        for _ in range(steps):
            reads, writes = [At_p, anchor, x, state], [*self._spares, cosines.folded]
            kernel = partial(self._kernel, correction, *reads, bound_state, *writes)
            schedule.call(kernel, [*reads, self._correction], [*writes, *bound_states])
            (x, state), self._spares = self._spares, [x, state]
            correction = cosines.filter_folded(self._correction)
        change = cosines.unfold(self._correction, self._spares[0])
        schedule.task("Axpby", x.shape, 1, x, 1, change, x)
        return x, [state, *bound_states]
