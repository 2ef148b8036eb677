"""A slab's projector from those of its slices. It defines what the tuned ones must return."""

from collections.abc import Sequence

from sr3gpu._types import Array, Map, Shape
from sr3gpu.backends.storage import Storage


def project_each(backend: Storage, projectors: Sequence[Map], sinogram_shape: Shape) -> Map:
    """From (slice, row, column) to (view, slice, detector)."""

    def project(volume: Array, out: Array) -> Array:
        images = (volume[k, ...] for k in range(len(projectors)))
        sinograms = [
            f(x, backend.empty(sinogram_shape)) for f, x in zip(projectors, images, strict=True)
        ]
        return backend.copy(backend.xp.stack(sinograms, axis=1), out)

    return project


def backproject_each(backend: Storage, backprojectors: Sequence[Map], image_shape: Shape) -> Map:
    def backproject(stack: Array, out: Array) -> Array:
        sinograms = (backend.contiguous(stack[:, k, :]) for k in range(len(backprojectors)))
        images = [
            f(r, backend.empty(image_shape)) for f, r in zip(backprojectors, sinograms, strict=True)
        ]
        return backend.copy(backend.xp.stack(images), out)

    return backproject
