// Joseph's projector and its adjoint. The tables hold a row for each view, with the fields of
// Crossings and ParallelRays in sr3gpu/backends/records.py.

// line[k], and 0 outside the line.
__device__ inline real read_line(const real* line, int width, int k) {
  return k >= 0 && k < width ? line[k] : real(0);
}

struct Crossing {
  real by_rows, start, ray_step, line_step, length;
};

// A thread per ray. Flat rays walk the transposed image, so that a warp always reads along a line.
extern "C" __global__ void project_parallel(count_t n, count_t detectors, const real* table,
                                            count_t rows, count_t columns, const real* image,
                                            const real* transposed, real* sinogram) {
  FOR_EACH(i, n) {
    const Crossing view = ((const Crossing*)table)[i / detectors];
    const real* line = view.by_rows ? image : transposed;
    const int lines = view.by_rows ? rows : columns, width = view.by_rows ? columns : rows;
    const real start = view.start + real(i % detectors) * view.ray_step;
    real total = 0;
    for (int k = 0; k < lines; ++k, line += width) {
      const real position = start + real(k) * view.line_step;
      if (position <= -1 || position >= width) continue;
      const real left = floor(position), fraction = position - left;
      total += (1 - fraction) * read_line(line, width, (int)left) +
               fraction * read_line(line, width, (int)left + 1);
    }
    sinogram[i] = view.length * total;
  }
}

struct View {
  real origin, row_step, column_step, slope, length;  // slope is length / half_width
};

// A thread per pixel, which reads the `reach` nearest rays on each side of it in every view.
extern "C" __global__ void backproject_parallel(count_t n, count_t columns, const real* table,
                                                count_t views, count_t detectors, count_t reach,
                                                const real* sinogram, real* image) {
  const int width = detectors, taps = reach;
  FOR_EACH(i, n) {
    const real row = real(i / columns), column = real(i % columns);
    const real* profile = sinogram;
    real total = 0;
    for (count_t k = 0; k < views; ++k, profile += width) {
      const View view = ((const View*)table)[k];
      const real position = view.origin + row * view.row_step + column * view.column_step;
      if (position <= -taps || position >= width + taps) continue;
      const int left = (int)floor(position);
      for (int ray = left + 1 - taps; ray <= left + taps; ++ray) {
        const real weight = view.length - view.slope * fabs(position - real(ray));
        total += fmax(weight, real(0)) * read_line(profile, width, ray);
      }
    }
    image[i] = total;
  }
}
