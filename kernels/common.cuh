// Put in front of every other file here, after a typedef of `real_t` as float or double.
// (CuPy's own headers take the name `real`.)
//
// Blocks never communicate within a launch and there are no atomics: every kernel is a gather or
// one stage of a reduction. So a result depends on its input alone, to the last bit.

typedef long long count_t;

// Threads in a block. The launch code in sr3gpu/backends/cuda/raw.py reads this line.
#define BLOCK 256

// Shares 0 <= i < n among all threads of the grid. Neighbouring threads get neighbouring i.
#define FOR_EACH(i, n)                                                 \
  for (count_t i = (count_t)blockIdx.x * BLOCK + threadIdx.x; i < (n); \
       i += (count_t)gridDim.x * BLOCK)

// The quotient, or 0 where the denominator is 0.
__device__ inline real_t ratio(real_t numerator, real_t denominator) {
  return denominator == 0 ? real_t(0) : numerator / denominator;
}

// Unlike fmax and fmin, these pass a NaN on.
__device__ inline real_t larger(real_t a, real_t b) { return a > b || a != a ? a : b; }
__device__ inline real_t smaller(real_t a, real_t b) { return a < b || a != a ? a : b; }

// Kahan's sum, whose error does not grow with the number of terms.
struct Sum {
  real_t total = 0, lost = 0;

  __device__ void add(real_t term) {
    const real_t corrected = term - lost, next = total + corrected;
    lost = (next - total) - corrected;
    total = next;
  }
};

// The sum over a block, in a fixed order. Every thread must call it, and every thread gets it.
__device__ inline real_t block_sum(real_t value) {
  __shared__ real_t terms[BLOCK];
  terms[threadIdx.x] = value;
  __syncthreads();
  for (unsigned half = BLOCK / 2; half > 0; half /= 2) {
    if (threadIdx.x < half) terms[threadIdx.x] += terms[threadIdx.x + half];
    __syncthreads();
  }
  const real_t total = terms[0];
  __syncthreads();  // the next call overwrites terms
  return total;
}

// The first stage of a reduction ends here, with one number for each block.
__device__ inline void store_partial(const Sum& sum, real_t* partials) {
  const real_t total = block_sum(sum.total);
  if (threadIdx.x == 0) partials[blockIdx.x] = total;
}

// The second stage, in a single block.
__device__ inline real_t sum_partials(const real_t* partials, count_t blocks) {
  Sum sum;
  FOR_EACH(i, blocks) sum.add(partials[i]);
  return block_sum(sum.total);
}
