"""Weights that spare an image's edges.

Total variation charges a step by its height, and so takes contrast from whatever is small. The
nonconvex penalty ε·log(1 + ‖∇x‖/ε) charges a high step little more than a low one. Its tangent at
an image is a total variation with the weights ε/(ε + ‖∇x‖).
"""

from sr3gpu._types import Array
from sr3gpu.backends import backend_for
from sr3gpu.backends.records import Differences

# Each is in the middle of a flat optimum, over phantoms with a known truth and measured scans.
_EDGE = 0.15  # ε, over the image's brightness
_BLURS = 2  # of the weights
STRONGER = 1.5  # the best λ with these weights, over that without: smoothing costs less contrast


def edge_scale(x: Array) -> float:
    """ε. Brightness is the mean of |x| weighted by x², which an empty field does not dilute."""
    backend = backend_for(x)
    sizes = backend.xp.abs(x)
    if not (largest := float(backend.xp.max(sizes))):
        return 1.0
    sizes = backend.scale(1 / largest, sizes, sizes)
    mean = backend.dot(sizes, sizes * sizes) / backend.dot(sizes, sizes)
    return _EDGE * largest * float(mean)


def edge_weights(gradient: Array, scale: float, axes: tuple[int, ...]) -> Array:
    """Blurred along those axes, by ¼, ½ and ¼. Otherwise an edge would snap to the pixels, and a
    speck of noise would excuse itself."""
    backend, shape = backend_for(gradient), tuple(gradient.shape[1:])
    weights = backend.group_norms(gradient, backend.empty(shape))
    del gradient
    weights = backend.contiguous(scale / (scale + weights))
    slopes, bends = backend.empty((1, *shape)), backend.empty(shape)
    for axis in axes * _BLURS:
        halves = Differences((axis,), (0.5,))
        bends = backend.gradient_adjoint(backend.gradient(weights, halves, slopes), halves, bends)
        weights = backend.axpby(1, weights, -1, bends, weights)
    return weights
