// All of one of the `denoising_steps` that lies between two cosine transforms, for total
// variation: take in the last correction, update the splittings, and fold the next right-hand side.
//
// A thread works out its neighbours' gaps as well as its own, so that none is stored. Differences
// are taken along the array's last AXES axes, and ISOTROPIC and BOUNDED are 0 or 1.
#include "clamping.cuh"
#include "cosine.cuh"

struct Scales {
  real_t of[3];
};

struct Neighbourhood {
  const Grid& grid;
  const Scales& scales;
  const real_t *x, *correction, *state, *weights;
  count_t n;
  real_t alpha, radius, share;

  __device__ count_t index(const Point& point) const {
    const count_t plane = point.batch * grid.shape[0] + point.at[0];
    return (plane * grid.shape[1] + point.at[1]) * grid.shape[2] + point.at[2];
  }

  __device__ real_t corrected(const Point& point) const {
    return x[index(point)] + (correction ? correction[point.folded(grid)] : real_t(0));
  }

  __device__ bool is_last(const Point& point, int m) const {
    return point.at[3 - AXES + m] == grid.shape[3 - AXES + m] - 1;
  }

  __device__ static Point moved(Point point, int m, int step) {
    point.at[3 - AXES + m] += step;
    return point;
  }

  // As the task Reflect, on the differences at a point.
  __device__ void reflect(const Point& point, real_t* gap, real_t* next_state) const {
    const real_t here = corrected(point);
    real_t target[AXES], squares = 0;
#pragma unroll
    for (int m = 0; m < AXES; ++m) {
      gap[m] = is_last(point, m) ? real_t(0) : scales.of[m] * (corrected(moved(point, m, 1)) - here);
      target[m] = state[m * n + index(point)] + alpha * gap[m];
      squares += target[m] * target[m];
    }
#pragma unroll
    for (int m = 0; m < AXES; ++m) {
      const real_t size = ISOTROPIC ? squares : target[m] * target[m];
      const real_t limit = own_radius(radius, weights, (ISOTROPIC ? 0 : m * n) + index(point));
      const real_t u = share * clamp_factor(share * share * size, limit) * target[m];
      const real_t y = target[m] - u;
      gap[m] += u - y;
      next_state[m] = target[m] - alpha * y;
    }
  }
};

// With a thread for each entry of the padded grid.
extern "C" __global__ void denoise(Grid grid, count_t batch, Scales scales, real_t c, real_t rho,
                                   real_t mu, real_t alpha, real_t radius, real_t share,
                                   const real_t* weights, const real_t* low,
                                   const real_t* high, const real_t* correction,
                                   const real_t* At_p, const real_t* anchor, const real_t* x,
                                   const real_t* state, real_t* bound_state, real_t* next_x,
                                   real_t* next_state, real_t* folded) {
  const count_t n = batch * grid.shape[0] * grid.shape[1] * grid.shape[2];
  const count_t padded = batch * grid.lengths[0] * grid.lengths[1] * grid.lengths[2];
  const Neighbourhood around = {grid, scales, x, correction, state, weights, n, alpha, radius, share};
  FOR_EACH(i, padded) {
    if (padded > n) pad(i, grid, folded);
    if (i >= n) continue;
    const Point point(i, grid.shape);
    const real_t here = around.corrected(point);
    real_t gap[AXES], updated[AXES], Lt_gap = 0;
    around.reflect(point, gap, updated);
#pragma unroll
    for (int m = 0; m < AXES; ++m) {
      if (!around.is_last(point, m)) Lt_gap -= scales.of[m] * gap[m];
      if (point.at[3 - AXES + m] == 0) continue;
      real_t gap_before[AXES], unused[AXES];
      around.reflect(around.moved(point, m, -1), gap_before, unused);
      Lt_gap += scales.of[m] * gap_before[m];
    }

    real_t minus_gradient = At_p[i] + c * (anchor[i] - here) - rho * Lt_gap;
    if (BOUNDED) {
      const real_t target = bound_state[i] + alpha * here;
      const real_t y = smaller(larger(target, low[i]), high[i]);
      minus_gradient -= mu * (here + target - 2 * y);
      bound_state[i] = target - alpha * y;
    }
#pragma unroll
    for (int m = 0; m < AXES; ++m) next_state[m * n + i] = updated[m];
    next_x[i] = here;
    folded[point.folded(grid)] = minus_gradient;
  }
}
