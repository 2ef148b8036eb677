// Tasks that take each entry by itself: linear combinations and sums.
#include "operands.cuh"

struct Scale {
  Cell a; Input x; Output out;
  __device__ void operator()(count_t i) const { out[i] = a * x[i]; }
};

struct Multiply {
  Input x, y; Output out;
  __device__ void operator()(count_t i) const { out[i] = x[i] * y[i]; }
};

struct Axpby {
  Cell a; Input x; Cell b; Input y; Output out;
  __device__ void operator()(count_t i) const { out[i] = a * x[i] + b * y[i]; }
};

struct Combine {
  Cell a; Input x; Cell b; Input y; Cell c; Input z; Output out;
  __device__ void operator()(count_t i) const { out[i] = a * x[i] + b * y[i] + c * z[i]; }
};

struct Clip {
  Input x, low, high; Output out;
  __device__ void operator()(count_t i) const { out[i] = smaller(larger(x[i], low[i]), high[i]); }
};

struct Dot {
  Input x, y; Total total;
  __device__ void operator()(count_t i) const { total.add(x[i] * y[i]); }
};

struct SquaredDistance {
  Input x, y; Total total;
  __device__ void operator()(count_t i) const { total.add((x[i] - y[i]) * (x[i] - y[i])); }
};

struct AbsSum {
  Input x; Total total;
  __device__ void operator()(count_t i) const { total.add(fabs(x[i])); }
};

struct PowerSum {
  Input x; Cell p; Total total;
  __device__ void operator()(count_t i) const {
    total.add(x[i] == 0 ? real_t(0) : pow(fabs(x[i]), real_t(p)));
  }
};

// Between n complex numbers and two planes of their parts.
struct Separate {
  count_t n; Gathered pairs; Output parts;
  __device__ void operator()(count_t i) const {
    parts[i] = pairs[2 * i], parts[n + i] = pairs[2 * i + 1];
  }
};

struct Interleave {
  count_t n; Input parts; Scattered pairs;
  __device__ void operator()(count_t i) const {
    pairs[2 * i] = parts[i], pairs[2 * i + 1] = parts[n + i];
  }
};
