// The bodies of the thresholding ElementwiseKernels. A threshold is the unevaluated sum high + low.
// `Array` is CuPy's view of a whole array, in which member m of group i is at m * groups + i.

// Serves the l1 penalty, with a threshold from the host, and the l1 ball, with one from ball.cu.
__device__ inline real_t soft_threshold(real_t v, real_t high, real_t low) {
  const real_t margin = (fabs(v) - high) - low;
  return margin <= 0 ? real_t(0) : copysign(margin, v);
}

// See PowerLaw in sr3gpu/backends/records.py.
__device__ inline real_t power_shrink(real_t v, real_t p, real_t log_scale, real_t cutoff,
                                      count_t steps) {
  const real_t q = p - 1, log_k = log_scale + (p - 2) * log(fabs(v));
  if (v == 0 || log_k > cutoff) return 0;
  real_t u = q > 0 ? smaller(-log_k / q, 0) : real_t(0);
  for (count_t k = 0; k < steps; ++k) {
    const real_t first = exp(u), second = exp(log_k + q * u);
    const real_t step = log(first + second) * (first + second) / (first + q * second);
    u -= step;
    if (step < real_t(1e-9)) break;
  }
  return exp(u) * v;
}

template <typename Array>
__device__ real_t group_norm(const Array& v, count_t members, count_t groups, count_t i) {
  real_t squares = 0;
  for (count_t m = 0; m < members; ++m) squares += v[m * groups + i] * v[m * groups + i];
  return sqrt(squares);
}

template <typename Array, typename Output>
__device__ void group_shrink(const Array& v, count_t members, count_t groups, count_t i,
                             real_t high, real_t low, Output& out) {
  const real_t norm = group_norm(v, members, groups, i);
  const real_t factor = ratio(soft_threshold(norm, high, low), norm);
  for (count_t m = 0; m < members; ++m) out[m * groups + i] = factor * v[m * groups + i];
}
