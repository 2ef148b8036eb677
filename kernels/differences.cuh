// Forward differences along some axes of a C-ordered array of n entries, and their adjoint.
// `layout` holds the stride and the length of each of those axes.
#include "clamping.cuh"

// How far on the next entry is along axis m, or 0 at its end, where the difference is 0 too.
__device__ inline count_t to_next(Table layout, int m, count_t i) {
  const count_t stride = layout[2 * m], length = layout[2 * m + 1];
  return i / stride % length == length - 1 ? 0 : stride;
}

struct Gradient {
  count_t n, axes; Table layout; Gathered scales, x; Output out;
  __device__ void operator()(count_t i) const {
#pragma unroll 1
    for (int m = 0; m < axes; ++m) {
      const count_t gap = to_next(layout, m, i);
      out[m * n + i] = gap ? scales[m] * (x[i + gap] - x[i]) : real_t(0);
    }
  }
};

struct VariationSlope {
  count_t n, axes; Table layout; Gathered scales, x, p; Cell t, radius; Input weights; Total total;
  __device__ void operator()(count_t i) const {
    real_t squares = 0, product = 0;
#pragma unroll 1
    for (int m = 0; m < axes; ++m) {
      const count_t next = i + to_next(layout, m, i);
      const real_t d = scales[m] * (p[next] - p[i]), moved = scales[m] * (x[next] - x[i]) + t * d;
      squares += moved * moved;
      product += moved * d;
    }
    total.add(clamp_factor(squares, own_radius(radius, weights, i)) * product);
  }
};

struct HuberVariation {
  count_t n, axes; Table layout; Gathered scales, x, p; Cell t, knee, radius; Input weights; Total total;
  __device__ void operator()(count_t i) const {
    real_t squares = 0;
#pragma unroll 1
    for (int m = 0; m < axes; ++m) {
      const count_t next = i + to_next(layout, m, i);
      const real_t d = scales[m] * ((x[next] - x[i]) + t * (p[next] - p[i]));
      squares += d * d;
    }
    const real_t norm = sqrt(squares), own = own_radius(radius, weights, i);
    const real_t below = smaller(norm, knee * own);
    total.add(own * (norm - below) + below * ratio(below, 2 * knee));
  }
};

// Any short weighted sum along one axis, as in a level of a wavelet transform.
struct Mix {
  count_t stride, length, taps; Table places; Gathered weights, x; Output out;
  __device__ void operator()(count_t i) const {
    const count_t place = i / stride % length;
    real_t total = 0;
#pragma unroll 1
    for (count_t k = place * taps; k < (place + 1) * taps; ++k)
      total += weights[k] * x[i + (places[k] - place) * stride];
    out[i] = total;
  }
};

struct GradientAdjoint {
  count_t n, axes; Table layout; Gathered scales, g; Output out;
  __device__ void operator()(count_t i) const {
    real_t total = 0;
#pragma unroll 1
    for (int m = axes - 1; m >= 0; --m) {
      const count_t stride = layout[2 * m], length = layout[2 * m + 1], place = i / stride % length;
      if (place > 0) total += scales[m] * g[m * n + i - stride];
      if (place < length - 1) total -= scales[m] * g[m * n + i];
    }
    out[i] = total;
  }
};
