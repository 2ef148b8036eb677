// The adjoint of project_fan or, if INTERPOLATING, the back-projection of a fan's FBP.
#include "backproject.cuh"

// Aligned so that one load gives both, for one slice.
struct alignas(2 * sizeof(Slices) < 16 ? 2 * sizeof(Slices) : 16) FanRay {
  Slices values;
  real_t sharpness;
};

struct FanView {
  real_t across[3], depth[3];

  // The profile is FrameSinogram's, with margins of 2 REACH rays.
  __device__ void gather(const FanRay* profile, unsigned pitch, real_t top, real_t column,
                         Slices* totals) const {
    const real_t first_across = across[0] + top * across[1] + column * across[2];
    const real_t first_depth = depth[0] + top * depth[1] + column * depth[2];
#pragma unroll
    for (int p = 0; p < PIXELS; ++p) {
      const real_t d = first_depth + real_t(p) * depth[1];
      real_t t = (first_across + real_t(p) * across[1]) / d;
      t = fmin(fmax(t, real_t(-REACH - 1)), real_t(pitch - 3 * REACH - 1));
      const real_t gain = INTERPOLATING ? 1 / (d * d) : real_t(1);
      const int left = (int)floor(t);
      const FanRay* nearby = profile + 2 * REACH + left;
      for (int k = 1 - REACH; k <= REACH; ++k) {
        const FanRay ray = nearby[k];
        const real_t slope = INTERPOLATING ? real_t(1) : d * ray.sharpness;
        const real_t weight = fmax(1 - slope * distance_to(k, t - real_t(left)), real_t(0));
        add_scaled(totals[p], gain * weight, ray.values);
      }
    }
  }
};

extern "C" __global__ void backproject_fan(count_t slices, count_t rows, count_t columns,
                                           const real_t* table, count_t views, count_t pitch,
                                           const real_t* rays, real_t* image) {
  backproject<FanView>(slices, rows, columns, table, views, (const FanRay*)rays, pitch, image);
}
