// The thresholding tasks. A threshold is the unevaluated sum high + low.
#include "operands.cuh"

__device__ inline real_t soft_threshold(real_t v, real_t high, real_t low) {
  const real_t margin = (fabs(v) - high) - low;
  return margin <= 0 ? real_t(0) : copysign(margin, v);
}

// Serves the l1 penalty, with a threshold from the host, and the l1 ball, with one from ball.cu.
struct SoftThreshold {
  Input v; Cell high, low; Output out;
  __device__ void operator()(count_t i) const { out[i] = soft_threshold(v[i], high, low); }
};

struct WeightedThreshold {
  Input v; Cell step; Input weights; Output out;
  __device__ void operator()(count_t i) const {
    out[i] = soft_threshold(v[i], step * weights[i], 0);
  }
};

struct HardThreshold {
  Input v; Cell threshold; Output out;
  __device__ void operator()(count_t i) const {
    out[i] = fabs(v[i]) <= threshold ? real_t(0) : v[i];
  }
};

// See PowerLaw in sr3gpu/backends/records.py.
__device__ inline real_t power_shrink(real_t v, real_t p, real_t log_scale, real_t cutoff,
                                      int steps) {
  const real_t q = p - 1, log_k = log_scale + (p - 2) * log(fabs(v));
  if (v == 0 || log_k > cutoff) return 0;
  real_t u = q > 0 ? smaller(-log_k / q, 0) : real_t(0);
  for (int k = 0; k < steps; ++k) {
    const real_t first = exp(u), second = exp(log_k + q * u);
    const real_t step = log(first + second) * (first + second) / (first + q * second);
    u -= step;
    if (step < real_t(1e-9)) break;
  }
  return exp(u) * v;
}

struct PowerShrink {
  Input v; Cell p, log_scale, cutoff; count_t steps; Output out;
  __device__ void operator()(count_t i) const {
    out[i] = power_shrink(v[i], p, log_scale, cutoff, steps);
  }
};

// Runs k over the members of group i, in a task with the fields `groups` and `members`.
#define FOR_MEMBERS(k, i) \
  _Pragma("unroll 1") for (count_t k = i; k < i + members * groups; k += groups)

struct GroupNorms {
  count_t groups, members; Input v; Output out;
  __device__ void operator()(count_t i) const {
    real_t squares = 0;
    FOR_MEMBERS(k, i) squares += v[k] * v[k];
    out[i] = sqrt(squares);
  }
};

struct GroupShrink {
  count_t groups, members; Input v; Cell high, low; Output out;
  __device__ void operator()(count_t i) const {
    real_t squares = 0;
    FOR_MEMBERS(k, i) squares += v[k] * v[k];
    const real_t norm = sqrt(squares), factor = ratio(soft_threshold(norm, high, low), norm);
    FOR_MEMBERS(k, i) out[k] = factor * v[k];
  }
};

struct ResizeGroups {
  count_t groups, members; Input v, old_norms, new_norms; Output out;
  __device__ void operator()(count_t i) const {
    const real_t factor = ratio(new_norms[i], old_norms[i]);
    FOR_MEMBERS(k, i) out[k] = factor * v[k];
  }
};

struct PoissonProx {
  Input v; Cell step; Input strengths, counts; Output out;
  __device__ void operator()(count_t i) const {
    const real_t weight = step * strengths[i], b = counts[i], apart = b - v[i] - weight;
    const real_t total = b + v[i] + weight, spread = sqrt(apart * apart + 4 * weight * b);
    out[i] = total > 0 ? 2 * v[i] * b / (total + spread) : (total - spread) / 2;
  }
};
