// The threshold t that projects onto an l1 ball: the root of sum max(|v| - t, 0) = radius.
//
// That sum is convex and piecewise linear in t. From any start, Newton's first step lands at or
// below the root, and each later one drops entries or finishes. The host queues a fixed number of
// multi-block passes, which return at once when there is nothing left to do, and then ball_finish,
// which carries on in one block until it is done. So the host never has to check.

// Each pass halves either the excess or the entries that are kept, so no search needs this many.
#define MOST_PASSES 2200

struct Search {
  real_t high, low;  // t, as an unevaluated sum
  real_t done;       // 0 or 1
};

enum { EXCESS, KEPT, SUMS };
__shared__ Sum terms[SUMS][BLOCK];

// Thread EXCESS and thread KEPT get their sums over this block.
__device__ inline real_t measure(count_t n, const real_t* v, Search t) {
  Sum excess = {}, kept = {};
  FOR_EACH(i, n) {
    const real_t margin = (fabs(v[i]) - t.high) - t.low;
    if (!(margin < 0)) {
      excess.add(margin);
      kept.add(1);
    }
  }
  terms[EXCESS][threadIdx.x] = excess;
  terms[KEPT][threadIdx.x] = kept;
  return add_rows(terms, SUMS);
}

__device__ inline Search newton_step(Search t, real_t excess, real_t kept, real_t radius,
                                     real_t rounding) {
  if (!isfinite(excess)) return {excess - excess, 0, 1};  // NaN
  if (kept == 0) return {0, 0, 0};
  const bool solved = fabs(excess - radius) <= rounding * radius;
  real_t step = (excess - radius) / kept;
  // Falling just short keeps rounding from carrying a long step past the root.
  if (step > 0 && !solved) step *= 1 - rounding;

  const real_t shift = t.low + step, high = t.high + shift;
  Search next = {high, shift - (high - t.high), 0};
  if (high <= 0) next = {0, 0, 0};
  next.done = solved || (next.high == t.high && next.low == t.low);
  return next;
}

// The same step in every thread, from the sums that two of them hold.
__device__ inline Search shared_step(Search t, real_t sum, real_t radius, real_t rounding) {
  __shared__ real_t sums[SUMS];
  if (threadIdx.x < SUMS) sums[threadIdx.x] = sum;
  __syncthreads();
  return newton_step(t, sums[EXCESS], sums[KEPT], radius, rounding);
}

// The step that follows a pass of so many `blocks`. With none, `search` only holds a guess.
__device__ inline Search resume(const real_t* search, const real_t* partials, count_t blocks,
                                real_t radius, real_t rounding) {
  const Search t = *(const Search*)search;
  if (blocks == 0) return isfinite(t.high) ? Search{t.high, t.low, 0} : Search{};
  return t.done ? t : shared_step(t, add_partials(terms, SUMS, partials, blocks), radius, rounding);
}

extern "C" __global__ void ball_pass(count_t n, const real_t* v, real_t radius, real_t rounding,
                                     const real_t* search, const real_t* partials, count_t blocks,
                                     real_t* next_search, real_t* next_partials) {
  const Search t = resume(search, partials, blocks, radius, rounding);
  if (blockIdx.x == 0 && threadIdx.x == 0) *(Search*)next_search = t;
  if (t.done) return;
  const real_t sum = measure(n, v, t);
  if (threadIdx.x < SUMS) next_partials[threadIdx.x * MOST_PARTIALS + blockIdx.x] = sum;
}

extern "C" __global__ void ball_finish(count_t n, const real_t* v, real_t radius, real_t rounding,
                                       const real_t* search, const real_t* partials, count_t blocks,
                                       real_t* result) {
  Search t = resume(search, partials, blocks, radius, rounding);
  for (int pass = 0; pass < MOST_PASSES && !t.done; ++pass)
    t = shared_step(t, measure(n, v, t), radius, rounding);
  if (!t.done) t.high = (t.high - t.high) / t.done;  // NaN, which the solver reports
  if (threadIdx.x == 0) *(Search*)result = t;
}
