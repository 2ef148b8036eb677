// Forward differences along some axes of a C-ordered array of n entries, and their adjoint.
// `layout` holds the stride and the length of each of those axes.
#include "operands.cuh"

struct Gradient {
  count_t n, axes; Table layout; Gathered scales, x; Output out;
  __device__ void operator()(count_t i) const {
#pragma unroll 1
    for (int m = 0; m < axes; ++m) {
      const count_t stride = layout[2 * m], length = layout[2 * m + 1], place = i / stride % length;
      out[m * n + i] = place == length - 1 ? real_t(0) : scales[m] * (x[i + stride] - x[i]);
    }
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
