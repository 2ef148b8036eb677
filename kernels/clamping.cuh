// The solvers' steps for the l1 and l2,1 penalties, as tasks with an index for each group.
#include "shrinkage.cuh"

// The factor that brings a group within the radius.
__device__ inline real_t clamp_factor(real_t squares, real_t radius) {
  const real_t norm = sqrt(squares);
  return norm <= radius ? real_t(1) : radius / norm;
}

// That of group i. There may be no weights.
__device__ inline real_t own_radius(real_t radius, const real_t* weights, count_t i) {
  return weights ? radius * weights[i] : radius;
}

struct ClampGroups {
  count_t groups, members; Input v; Cell radius; Input weights; Output out;
  __device__ void operator()(count_t i) const {
    real_t squares = 0;
    FOR_MEMBERS(k, i) squares += v[k] * v[k];
    const real_t factor = clamp_factor(squares, own_radius(radius, weights, i));
    FOR_MEMBERS(k, i) out[k] = factor * v[k];
  }
};

struct ClampedDot {
  count_t groups, members; Input v; Cell t; Input d; Cell radius; Input weights; Total total;
  __device__ void operator()(count_t i) const {
    real_t squares = 0, product = 0;
    FOR_MEMBERS(k, i) {
      const real_t moved = v[k] + t * d[k];
      squares += moved * moved;
      product += moved * d[k];
    }
    total.add(clamp_factor(squares, own_radius(radius, weights, i)) * product);
  }
};

struct SplitUpdate {
  count_t groups, members; Output v, y, u; Cell alpha, radius; Input weights;
  __device__ void operator()(count_t i) const {
    real_t squares = 0;
    FOR_MEMBERS(k, i) {
      const real_t target = y[k] + (u[k] + alpha * (v[k] - u[k]));
      squares += target * target;
    }
    const real_t factor = clamp_factor(squares, own_radius(radius, weights, i));
    FOR_MEMBERS(k, i) {
      const real_t mismatch = v[k] - u[k], old_y = y[k];
      const real_t target = old_y + (u[k] + alpha * mismatch);
      const real_t new_u = factor * target, new_y = target - new_u;
      u[k] = new_u, y[k] = new_y, v[k] = mismatch + (old_y - new_y) + new_u;
    }
  }
};

struct Reflect {
  count_t groups, members; Output Lx, state; Cell alpha, share, radius; Input weights;
  __device__ void operator()(count_t i) const {
    real_t squares = 0;
    FOR_MEMBERS(k, i) {
      const real_t target = state[k] + alpha * Lx[k];
      squares += target * target;
    }
    const real_t factor = share * clamp_factor(share * share * squares, own_radius(radius, weights, i));
    FOR_MEMBERS(k, i) {
      const real_t target = state[k] + alpha * Lx[k];
      const real_t u = factor * target, y = target - u;
      Lx[k] += u - y;
      state[k] = target - alpha * y;
    }
  }
};
