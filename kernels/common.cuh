// Put in front of every other file here, after a typedef of `real` as float or double.
//
// Blocks never communicate within a launch and there are no atomics: every kernel is a gather or
// one stage of a reduction. So a result depends on its input alone, to the last bit.

typedef long long count_t;

// Threads in a block. The launch code in sr3gpu/backends/cuda/raw.py reads this line.
#define BLOCK 256

// Shares 0 <= i < n among all threads of the grid. Neighbouring threads get neighbouring i.
#define FOR_EACH(i, n) \
  for (count_t i = (count_t)blockIdx.x * BLOCK + threadIdx.x; i < (n); \
       i += (count_t)gridDim.x * BLOCK)

// The quotient, or 0 where the denominator is 0.
__device__ inline real ratio(real numerator, real denominator) {
  return denominator == 0 ? real(0) : numerator / denominator;
}

// Unlike fmax and fmin, these pass a NaN on.
__device__ inline real larger(real a, real b) { return a > b || a != a ? a : b; }
__device__ inline real smaller(real a, real b) { return a < b || a != a ? a : b; }

// Kahan's sum, whose error does not grow with the number of terms.
struct Sum {
  real total = 0, lost = 0;

  __device__ void add(real term) {
    const real corrected = term - lost, next = total + corrected;
    lost = (next - total) - corrected;
    total = next;
  }
};

// The sum over a block, in a fixed order. Every thread must call it, and every thread gets it.
__device__ inline real block_sum(real value) {
  __shared__ real terms[BLOCK];
  terms[threadIdx.x] = value;
  __syncthreads();
  for (unsigned half = BLOCK / 2; half > 0; half /= 2) {
    if (threadIdx.x < half) terms[threadIdx.x] += terms[threadIdx.x + half];
    __syncthreads();
  }
  const real total = terms[0];
  __syncthreads();  // the next call overwrites terms
  return total;
}

// The first stage of a reduction ends here, with one number for each block.
__device__ inline void store_partial(const Sum& sum, real* partials) {
  const real total = block_sum(sum.total);
  if (threadIdx.x == 0) partials[blockIdx.x] = total;
}

// The second stage, in a single block.
__device__ inline real sum_partials(const real* partials, count_t blocks) {
  Sum sum;
  FOR_EACH(i, blocks) sum.add(partials[i]);
  return block_sum(sum.total);
}
