// Forward differences along every axis of a C-ordered array of n entries, and their adjoint.

extern "C" __global__ void gradient(count_t n, count_t axes, const count_t* lengths,
                                    const real_t* x, real_t* out) {
  FOR_EACH(i, n) {
    count_t stride = 1;
    for (count_t axis = axes - 1; axis >= 0; --axis) {
      const bool last = i / stride % lengths[axis] == lengths[axis] - 1;
      out[axis * n + i] = last ? real_t(0) : x[i + stride] - x[i];
      stride *= lengths[axis];
    }
  }
}

extern "C" __global__ void gradient_adjoint(count_t n, count_t axes, const count_t* lengths,
                                            const real_t* g, real_t* out) {
  FOR_EACH(i, n) {
    count_t stride = 1;
    real_t total = 0;
    for (count_t axis = axes - 1; axis >= 0; --axis) {
      const count_t place = i / stride % lengths[axis];
      if (place > 0) total += g[axis * n + i - stride];
      if (place < lengths[axis] - 1) total -= g[axis * n + i];
      stride *= lengths[axis];
    }
    out[i] = total;
  }
}
