// Sums over vectors. Each kernel leaves a partial sum per block for finish_sum or finish_norm.

extern "C" __global__ void finish_sum(const real_t* partials, count_t blocks, real_t* result) {
  const real_t total = sum_partials(partials, blocks);
  if (threadIdx.x == 0) *result = total;
}

extern "C" __global__ void finish_norm(const real_t* partials, count_t blocks, real_t* result) {
  const real_t total = sum_partials(partials, blocks);
  if (threadIdx.x == 0) *result = sqrt(total);
}

extern "C" __global__ void dot(count_t n, const real_t* x, const real_t* y, real_t* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add(x[i] * y[i]);
  store_partial(sum, partials);
}

extern "C" __global__ void squared_distance(count_t n, const real_t* x, const real_t* y,
                                            real_t* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add((x[i] - y[i]) * (x[i] - y[i]));
  store_partial(sum, partials);
}

extern "C" __global__ void abs_sum(count_t n, const real_t* x, real_t* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add(fabs(x[i]));
  store_partial(sum, partials);
}

extern "C" __global__ void power_sum(count_t n, const real_t* x, real_t p, real_t* partials) {
  Sum sum;
  FOR_EACH(i, n) sum.add(x[i] == 0 ? real_t(0) : pow(fabs(x[i]), p));
  store_partial(sum, partials);
}

// Half a Golub-Kahan step: u <- product / alpha - (alpha / beta) u, and its squared norm.
extern "C" __global__ void bidiagonalize(count_t n, const real_t* product, const real_t* alpha,
                                         real_t* u, const real_t* beta, real_t* partials) {
  const real_t a = ratio(1, *alpha), b = ratio(*alpha, *beta);
  Sum sum;
  FOR_EACH(i, n) {
    const real_t value = a * product[i] - b * u[i];
    u[i] = value;
    sum.add(value * value);
  }
  store_partial(sum, partials);
}
