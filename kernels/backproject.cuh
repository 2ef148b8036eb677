// The loop of both back-projectors. REACH, the number of rays on each side of a pixel that can touch
// it, is defined at compile time. The models are set out in sr3gpu/backends/rays.py.
#include "margins.cuh"

#define PIXELS 4  // of one column, in each slice of a group, for each thread

// Neighbouring threads take neighbouring columns, and so read neighbouring rays. A block shares the
// table of views, each of which can `gather` its `profile` into a thread's pixels.
template <typename View, typename Ray>
__device__ void backproject(count_t slices, count_t rows, count_t columns, const real_t* table,
                            count_t views, const Ray* profile, unsigned pitch, real_t* image) {
  constexpr int VIEW_SIZE = sizeof(View) / sizeof(real_t);
  __shared__ real_t shared_views[VIEW_SIZE * BLOCK];
  count_t band = (count_t)blockIdx.x * BLOCK + threadIdx.x;
  const count_t column = take_place(band, columns), bands = (rows + PIXELS - 1) / PIXELS;
  const count_t group = SLICES > 1 ? band / bands : 0, top = (band - group * bands) * PIXELS;
  profile += group * views * pitch;
  Slices totals[PIXELS] = {};
  for (count_t first = 0; first < views; first += BLOCK) {
    const int count = views - first < BLOCK ? views - first : BLOCK;
    __syncthreads();  // the last views are still being read
    for (int i = threadIdx.x; i < VIEW_SIZE * count; i += BLOCK)
      shared_views[i] = table[VIEW_SIZE * first + i];
    __syncthreads();
    if (top >= rows || group * SLICES >= slices) continue;
#pragma unroll 1
    for (int k = 0; k < count; ++k, profile += pitch)
      ((const View*)shared_views)[k].gather(profile, pitch, real_t(top), real_t(column), totals);
  }
  for (int s = 0; s < SLICES; ++s)
    for (int p = 0; p < PIXELS; ++p)
      if (const count_t slice = group * SLICES + s; slice < slices && top + p < rows)
        image[(slice * rows + top + p) * columns + column] = totals[p].in[s];
}

__device__ inline void add_scaled(Slices& total, real_t weight, const Slices& term) {
  for (int s = 0; s < SLICES; ++s) total.in[s] += weight * term.in[s];
}

// From a pixel, which falls `fraction` past a ray, to the k-th ray after that one.
__device__ inline real_t distance_to(int k, real_t fraction) {
  return k > 0 ? real_t(k) - fraction : fraction - real_t(k);
}
