// The adjoint of project_parallel.
#include "backproject.cuh"

struct ParallelView {
  real_t origin, row_step, column_step, length, slope;

  // One unsigned comparison guards each load, which costs about as much as keeping t within margins.
  __device__ void gather(const Slices* profile, unsigned width, real_t top, real_t column,
                         Slices* totals) const {
    const real_t first = origin + top * row_step + column * column_step;
#pragma unroll
    for (int p = 0; p < PIXELS; ++p) {
      const real_t t = first + real_t(p) * row_step;
      const int left = (int)floor(t);
      const Slices* nearby = profile + left;
      for (int k = 1 - REACH; k <= REACH; ++k) {
        const Slices ray = unsigned(left) + k < width ? nearby[k] : Slices{};
        const real_t weight = length - slope * distance_to(k, t - real_t(left));
        add_scaled(totals[p], fmax(weight, real_t(0)), ray);
      }
    }
  }
};

// One slice is read where it lies, and several from FrameSinogram's copy, which has no margins.
extern "C" __global__ void backproject_parallel(count_t slices, count_t rows, count_t columns,
                                                const real_t* table, count_t views,
                                                count_t detectors, const real_t* rays,
                                                real_t* image) {
  backproject<ParallelView>(slices, rows, columns, table, views, (const Slices*)rays, detectors,
                            image);
}
