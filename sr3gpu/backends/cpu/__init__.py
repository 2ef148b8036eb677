"""The back end for NumPy arrays: threaded, vectorised Numba loops that work in place."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from sr3gpu._types import Array, Map, Scalar, Shape
from sr3gpu.backends.cone_rays import AnyRays, ConeRays
from sr3gpu.backends.cpu import (
    ball,
    clamping,
    cone_beam,
    cosine,
    denoising,
    differences,
    fan_beam,
    fourier_slice,
    joseph,
    mixing,
    parallel_beam,
    shrinkage,
    slab_projectors,
    variation,
    vectors,
)
from sr3gpu.backends.cpu.padding import aligned_array
from sr3gpu.backends.cpu.sinograms import CpuSinograms
from sr3gpu.backends.cpu.threads import in_parallel, thread_count
from sr3gpu.backends.rays import FanRays
from sr3gpu.backends.records import (
    Clamp,
    Denoising,
    Differences,
    LsqrScalars,
    PowerLaw,
    Steps,
    Threshold,
)
from sr3gpu.backends.reference import Backend
from sr3gpu.backends.storage import NumpyStorage

_CACHED_ROWS = 64  # whose spectra stay in cache between the two transforms


class CpuBackend(CpuSinograms, NumpyStorage, Backend):
    def empty(self, shape: Shape) -> Array:
        return aligned_array(shape, self.dtype)

    def contiguous(self, array: Array) -> Array:
        return np.require(array, self.dtype, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])

    def copy(self, x: Array, out: Array) -> Array:
        np.copyto(out, x)
        return out

    def as_parts(self, z: Array, out: Array) -> Array:
        out[0], out[1] = z.real, z.imag
        return out

    def with_corner(self, x: Array, corner: Array) -> Array:
        x[tuple(map(slice, corner.shape))] = corner
        return x

    def join(self, parts: Sequence[Array], out: Array) -> Array:
        return out

    def scale(self, a: Scalar | float, x: Array, out: Array) -> Array:
        in_parallel(vectors.scale, x.size, self.real(a), x.ravel(), out.ravel())
        return out

    def multiply(self, x: Array, y: Array, out: Array) -> Array:
        in_parallel(vectors.multiply, x.size, x.ravel(), y.ravel(), out.ravel())
        return out

    def axpby(self, a: Scalar | float, x: Array, b: Scalar | float, y: Array, out: Array) -> Array:
        terms = self.real(a), x.ravel(), self.real(b), y.ravel()
        in_parallel(vectors.axpby, x.size, *terms, out.ravel())
        return out

    def combine(
        self, a: float, x: Array, b: float, y: Array, c: float, z: Array, out: Array
    ) -> Array:
        terms = self.real(a), x.ravel(), self.real(b), y.ravel(), self.real(c), z.ravel()
        in_parallel(vectors.combine, x.size, *terms, out.ravel(), cost=2)
        return out

    def dot(self, x: Array, y: Array) -> Scalar:
        return self.real(sum(in_parallel(vectors.dot, x.size, x.ravel(), y.ravel())))

    def norm(self, x: Array) -> Scalar:
        return self._root(in_parallel(vectors.dot, x.size, x.ravel(), x.ravel()))

    def distance(self, x: Array, y: Array) -> Scalar:
        return self._root(in_parallel(vectors.squared_distance, x.size, x.ravel(), y.ravel()))

    def abs_sum(self, x: Array) -> Scalar:
        return self.real(sum(in_parallel(vectors.abs_sum, x.size, x.ravel())))

    def power_sum(self, x: Array, p: float) -> Scalar:
        return self.real(sum(in_parallel(vectors.power_sum, x.size, x.ravel(), float(p))))

    def clip(self, x: Array, low: Array, high: Array, out: Array) -> Array:
        in_parallel(vectors.clip, x.size, x.ravel(), low.ravel(), high.ravel(), out.ravel())
        return out

    def _root(self, squares: list[float]) -> Scalar:
        return self.real(math.sqrt(sum(squares)))

    def group_norms(self, v: Array, out: Array) -> Array:
        groups = v.reshape(len(v), -1)
        in_parallel(shrinkage.group_norms, out.size, groups, out.ravel(), cost=len(v))
        return out

    def soft_threshold(self, v: Array, threshold: Threshold, out: Array) -> Array:
        high, low = map(self.real, threshold)
        in_parallel(shrinkage.soft_threshold, v.size, v.ravel(), high, low, out.ravel())
        return out

    def group_shrink(self, v: Array, threshold: Threshold, out: Array) -> Array:
        groups, shrunk = v.reshape(len(v), -1), out.reshape(len(v), -1)
        count, (high, low) = groups.shape[1], map(self.real, threshold)
        in_parallel(shrinkage.group_shrink, count, groups, high, low, shrunk, cost=len(v))
        return out

    def resize_groups(self, v: Array, old: Array, new: Array, out: Array) -> Array:
        args = v.reshape(len(v), -1), old.ravel(), new.ravel(), out.reshape(len(v), -1)
        in_parallel(shrinkage.resize_groups, old.size, *args, cost=len(v))
        return out

    def weighted_threshold(self, v: Array, step: float, weights: Array, out: Array) -> Array:
        args = v.ravel(), self.real(step), weights.ravel(), out.ravel()
        in_parallel(shrinkage.weighted_threshold, v.size, *args)
        return out

    def hard_threshold(self, v: Array, threshold: float, out: Array) -> Array:
        in_parallel(shrinkage.hard_threshold, v.size, v.ravel(), self.real(threshold), out.ravel())
        return out

    def power_shrink(self, v: Array, law: PowerLaw, out: Array) -> Array:
        constants = law.p, law.log_scale, law.cutoff, law.NEWTON_STEPS
        in_parallel(shrinkage.power_shrink, v.size, v.ravel(), *constants, out.ravel(), cost=50)
        return out

    def poisson_prox(
        self, v: Array, step: float, strengths: Array, counts: Array, out: Array
    ) -> Array:
        args = v.ravel(), self.real(step), strengths.ravel(), counts.ravel(), out.ravel()
        in_parallel(shrinkage.poisson_prox, v.size, *args, cost=4)
        return out

    def ball_threshold(self, v: Array, radius: float, guess: Threshold | None) -> Threshold:
        return ball.ball_threshold(v.ravel(), radius, guess)

    def clamp(self, v: Array, clamp: Clamp, out: Array) -> Array:
        self._clamping(clamping.clamp, clamp, v, out)
        return out

    def clamped_dot(self, v: Array, t: Scalar, d: Array, clamp: Clamp) -> Scalar:
        return self.real(sum(self._clamping(clamping.clamped_dot, clamp, v, float(t), d)))

    def split_update(
        self, v: Array, y: Array, u: Array, alpha: float, clamp: Clamp
    ) -> tuple[Array, Array, Array]:
        self._clamping(clamping.split_update, clamp, v, y, u, alpha)
        return v, y, u

    def reflect(
        self, Lx: Array, state: Array, alpha: float, clamp: Clamp, share: float
    ) -> tuple[Array, Array]:
        self._clamping(clamping.reflect, clamp, Lx, state, alpha, share)
        return Lx, state

    def _clamping(self, loop: Any, clamp: Clamp, *args: Array | float) -> list[float]:
        members = clamp.members
        ready = [
            arg.reshape(members, -1) if isinstance(arg, np.ndarray) else self.real(arg)
            for arg in args
        ]
        return in_parallel(loop, ready[0].shape[1], *self._radii(clamp), *ready, cost=3 * members)

    def _radii(self, clamp: Clamp) -> tuple[Scalar, Array | None]:
        return self.real(clamp.radius), None if clamp.weights is None else clamp.weights.ravel()

    def bidiagonalize(
        self, product: Array, alpha: Scalar, u: Array, beta: Scalar
    ) -> tuple[Array, Scalar]:
        terms = self.ratio(1, alpha), product.ravel(), -self.ratio(alpha, beta), u.ravel()
        return u, self._root(in_parallel(vectors.axpby_squared_norm, u.size, *terms))

    def lsqr_advance(self, x: Array, w: Array, v: Array, s: LsqrScalars) -> tuple[Array, Array]:
        weights = s.x_step, s.v_weight, s.w_weight
        in_parallel(vectors.lsqr_advance, x.size, x.ravel(), w.ravel(), v.ravel(), *weights)
        return x, w

    def gradient(self, x: Array, along: Differences, out: Array) -> Array:
        self._on_lines(differences.gradient, x.shape, along, (x, out))
        return out

    def gradient_adjoint(self, g: Array, along: Differences, out: Array) -> Array:
        self._on_lines(differences.gradient_adjoint, out.shape, along, (g, out))
        return out

    def variation_slope(
        self, x: Array, t: Scalar, p: Array, along: Differences, clamp: Clamp
    ) -> Scalar:
        more = self.real(t), *self._radii(clamp)
        return self.real(sum(self._on_lines(variation.slope, x.shape, along, (x, p), *more)))

    def huber_variation(
        self, x: Array, t: Scalar, p: Array, along: Differences, clamp: Clamp, knee: float
    ) -> Scalar:
        more = self.real(t), self.real(knee), *self._radii(clamp)
        return self.real(sum(self._on_lines(variation.huber, x.shape, along, (x, p), *more)))

    def _on_lines(
        self, loop: Any, shape: Shape, along: Differences, arrays: Sequence[Array], *more: Any
    ) -> list[Any]:
        layout, count = differences.line_layout(shape, along, self.dtype), math.prod(shape[:-1])
        lines = (a.reshape(*a.shape[: -len(shape)], count, shape[-1]) for a in arrays)
        return in_parallel(loop, count, *layout, *lines, *more, cost=len(along.axes) * shape[-1])

    def mixer(self, shape: Shape, axis: int, places: np.ndarray, weights: np.ndarray) -> Map:
        tables, after = (places.astype(np.uint32), self.from_host(weights)), shape[axis + 1 :]
        loop = mixing.mix_lines if after else mixing.mix_entries
        lines = math.prod(shape[:axis]), shape[axis], *[math.prod(after)] * bool(after)

        def apply(x: Array, out: Array) -> Array:
            arrays, cost = (x.reshape(lines), out.reshape(lines)), lines[-1] * places.shape[1]
            in_parallel(loop, math.prod(lines[:-1]), *tables, *arrays, cost=cost)
            return out

        return apply

    def cosine_filter(self, gains: Array, shape: Shape) -> Map:
        gains = self.contiguous(gains)
        if cosine.suits(gains.shape, shape):
            return cosine.cosine_filter(gains, shape)
        axes = range(-gains.ndim, 0)

        def apply(x: Array, out: Array) -> Array:
            options = {"axes": axes, "overwrite_x": True, "workers": _fft_workers(x)}
            cosines = scipy.fft.dctn(self.copy(x, out), s=gains.shape, **options)
            cosines *= gains
            filtered = scipy.fft.idctn(cosines, **options)[tuple(map(slice, shape))]
            return out if np.may_share_memory(filtered, out) else self.copy(filtered, out)

        return apply

    def denoising_steps(self, gains: Array, shape: Shape, terms: Denoising) -> Steps:
        if terms.clamp.members < len(terms.along.axes):
            return super().denoising_steps(gains, shape, terms)
        return denoising.denoising_steps(self.cosine_filter(gains, shape), shape, self.dtype, terms)

    def convolve_rows(self, x: Array, gains: Array) -> Array:
        out = self.empty((len(x), length := 2 * (len(gains) - 1)))

        def convolve(start: int, stop: int) -> None:
            for first in range(start, stop, _CACHED_ROWS):
                rows = slice(first, min(first + _CACHED_ROWS, stop))
                spectrum = scipy.fft.rfft(x[rows], length)
                spectrum *= gains
                out[rows] = scipy.fft.irfft(spectrum, length, overwrite_x=True)

        in_parallel(convolve, len(x), cost=4 * length)
        return out

    def projector(self, rays: AnyRays, slices: int | None = None) -> Map:
        if isinstance(rays, ConeRays):
            if rays.upright:
                return cone_beam.projector(rays.upright, self.dtype)
            if joseph.can_index(rays):
                return joseph.projector(rays)
            return super().projector(rays)
        if fourier_slice.pays(rays, slices):
            return fourier_slice.FourierSlices(rays, self.dtype).projector(slices)
        if slices:
            tuned = slab_projectors.projector(rays, slices, self.dtype)
            return tuned or super().projector(rays, slices)
        if isinstance(rays, FanRays):
            return fan_beam.projector(rays, self.dtype)
        return parallel_beam.projector(rays, self.dtype)

    def backprojector(self, rays: AnyRays, slices: int | None = None) -> Map:
        if isinstance(rays, ConeRays):
            if rays.upright:
                return cone_beam.backprojector(rays.upright, self.dtype)
            if joseph.can_index(rays):
                return joseph.backprojector(rays)
            return super().backprojector(rays)
        if fourier_slice.pays(rays, slices):
            return fourier_slice.FourierSlices(rays, self.dtype).backprojector(slices)
        if slices:
            tuned = slab_projectors.backprojector(rays, slices, self.dtype)
            return tuned or super().backprojector(rays, slices)
        if isinstance(rays, FanRays):
            return fan_beam.backprojector(rays, self.dtype)
        return parallel_beam.backprojector(rays, self.dtype)


def _fft_workers(x: Array) -> int:
    return thread_count() if x.size > 1 << 16 else 1
