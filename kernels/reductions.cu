// Sums over vectors. Each kernel leaves a partial sum per block for finish_sum or finish_norm.

extern "C" __global__ void finish_sum(const real* partials, count_t blocks, real* result) {
  const real total = sum_partials(partials, blocks);
  if (threadIdx.x == 0) *result = total;
}

extern "C" __global__ void finish_norm(const real* partials, count_t blocks, real* result) {
  const real total = sum_partials(partials, blocks);
  if (threadIdx.x == 0) *result = sqrt(total);
}

extern "C" __global__ void dot(count_t n, const real* x, const real* y, real* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add(x[i] * y[i]);
  store_partial(sum, partials);
}

extern "C" __global__ void squared_distance(count_t n, const real* x, const real* y,
                                            real* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add((x[i] - y[i]) * (x[i] - y[i]));
  store_partial(sum, partials);
}

extern "C" __global__ void abs_sum(count_t n, const real* x, real* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add(fabs(x[i]));
  store_partial(sum, partials);
}

extern "C" __global__ void power_sum(count_t n, const real* x, real p, real* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add(x[i] == 0 ? real(0) : pow(fabs(x[i]), p));
  store_partial(sum, partials);
}

// Half a Golub-Kahan step: u <- product / alpha - (alpha / beta) u, and its squared norm.
extern "C" __global__ void bidiagonalize(count_t n, const real* product, const real* alpha, real* u,
                                         const real* beta, real* partials) {
  const real a = ratio(1, *alpha), b = ratio(*alpha, *beta);
  Sum sum;
  FOR_EACH(i, n) {
    const real value = a * product[i] - b * u[i];
    u[i] = value;
    sum.add(value * value);
  }
  store_partial(sum, partials);
}
