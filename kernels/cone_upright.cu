// The pair for UprightRays, and the back-projection of FDK. See sr3gpu/backends/cone_rays.py.
#include "cone.cuh"

#define STACKED 4  // voxels above one another that a thread takes, as they share their rays' paths

struct View {
  real_t across[3], depth[3], source, bottom, pitch;
  real_t reach;  // columns from where a voxel of depth 1 falls, within which a ray may touch it

  __device__ real_t depth_of(real_t i, real_t j) const {
    return depth[0] + i * depth[1] + j * depth[2];
  }
  __device__ real_t column_of(real_t i, real_t j) const {
    return (across[0] + i * across[1] + j * across[2]) / depth_of(i, j);
  }
};

// The rays of one detector column.
struct Path {
  real_t by_rows, start, step, length, depth, depth_step;

  __device__ real_t depth_on(int line, int shared, real_t nearest) const {
    const real_t middle = real_t(line / shared * shared) + real_t(shared - 1) / 2;
    return fmax(depth + middle * depth_step, nearest);
  }
  __device__ real_t length_to(const View& view, int row, real_t thickness) const {
    const real_t height = view.bottom + (real_t(row) + real_t(0.5)) * view.pitch;
    const real_t climb = height * thickness * depth_step;
    return sqrt(length * length + climb * climb);
  }
};

// From a place to the next, in either order.
struct Interval {
  real_t low, high;

  __device__ Interval(real_t from, real_t width)
      : low(fmin(from, from + width)), high(fmax(from, from + width)) {}
  __device__ Span cells(count_t count) const { return Span(floor(low), high, count); }
  __device__ real_t overlap(int cell) const {
    return fmin(high, real_t(cell + 1)) - fmax(low, real_t(cell));
  }
};

extern "C" __global__ void project_upright(Sizes n, const View* views, const Path* paths,
                                           count_t shared, real_t nearest, real_t thickness,
                                           const real_t* volume, real_t* stack) {
  FOR_EACH(ray, n.views * n.rows * n.columns) {
    count_t number = ray;
    const count_t column = take_place(number, n.columns), row = take_place(number, n.rows);
    const View& view = views[number];
    const Path path = paths[number * n.columns + column];
    const int lines = path.by_rows ? n.image_rows : n.image_columns;
    const int width = path.by_rows ? n.image_columns : n.image_rows;
    const count_t along = path.by_rows ? n.image_columns : 1;
    const count_t across = path.by_rows ? 1 : n.image_columns;
    const real_t edge = view.bottom + real_t(row) * view.pitch;
    real_t total = 0;
    for (int top = 0; top < lines; top += (int)shared) {
      const real_t depth = path.depth_on(top, shared, nearest);
      const Interval heights(view.source + depth * edge, depth * view.pitch);
      const Span met = heights.cells(n.slices);
      real_t run = 0;
      for (int slice = met.first; slice < met.end; ++slice) {
        const real_t* image = volume + slice * n.image_rows * n.image_columns;
        real_t sum = 0;
        for (int line = top; line < top + (int)shared && line < lines; ++line)
          sum += interpolated(image + line * along, across, width, path.start + line * path.step);
        run += heights.overlap(slice) * sum;
      }
      total += run / depth;
    }
    stack[ray] = total * path.length_to(view, row, thickness) / fabs(view.pitch);
  }
}

// A thread's voxels, and their sums over the views.
struct Voxels {
  int i, j, first;
  real_t totals[STACKED] = {};

  __device__ static count_t count(const Sizes& n) {
    return (n.slices + STACKED - 1) / STACKED * n.image_rows * n.image_columns;
  }
  __device__ Voxels(const Sizes& n, count_t number) {
    j = take_place(number, n.image_columns), i = take_place(number, n.image_rows);
    first = number * STACKED;
  }
  __device__ void store(const Sizes& n, real_t* volume) const {
#pragma unroll
    for (int k = 0; k < STACKED; ++k)
      if (first + k < n.slices)
        volume[((first + k) * n.image_rows + i) * n.image_columns + j] = totals[k];
  }
};

extern "C" __global__ void backproject_upright(Sizes n, const View* views, const Path* paths,
                                               count_t shared, real_t nearest, real_t thickness,
                                               const real_t* stack, real_t* volume) {
  FOR_EACH(thread, Voxels::count(n)) {
    Voxels own(n, thread);
    for (count_t number = 0; number < n.views; ++number) {
      const View& view = views[number];
      const real_t middle = view.column_of(own.i, own.j);
      const real_t reach = view.reach / view.depth_of(own.i, own.j);
      const Span near(middle - reach, middle + reach, n.columns);
      for (int column = near.first; column < near.end; ++column) {
        const Path path = paths[number * n.columns + column];
        const int line = path.by_rows ? own.i : own.j, place = path.by_rows ? own.j : own.i;
        const real_t weight = triangle(path.start + line * path.step - real_t(place));
        const real_t gain = 1 / (path.depth_on(line, shared, nearest) * view.pitch);
        const real_t level = -view.bottom / view.pitch;
        const real_t* rays = stack + number * n.rows * n.columns + column;
#pragma unroll
        for (int k = 0; k < STACKED; ++k) {
          const Interval edges(level + (real_t(own.first + k) - view.source) * gain, gain);
          const Span met = edges.cells(n.rows);
          real_t sum = 0;
#pragma unroll 1
          for (int row = met.first; row < met.end; ++row)
            sum += edges.overlap(row) * path.length_to(view, row, thickness) * rays[row * n.columns];
          own.totals[k] += weight * sum;
        }
      }
    }
    own.store(n, volume);
  }
}

extern "C" __global__ void interpolate_upright(Sizes n, const View* views, const Path*, count_t,
                                               real_t, real_t, const real_t* stack, real_t* volume) {
  FOR_EACH(thread, Voxels::count(n)) {
    Voxels own(n, thread);
    for (count_t number = 0; number < n.views; ++number) {
      const View& view = views[number];
      const real_t column = view.column_of(own.i, own.j), gain = 1 / view.depth_of(own.i, own.j);
#pragma unroll
      for (int k = 0; k < STACKED; ++k) {
        const real_t height = (real_t(own.first + k) + real_t(0.5) - view.source) * gain;
        const real_t edge = (height - view.bottom) / view.pitch;
        const real_t row = fmin(fmax(edge - real_t(0.5), real_t(0)), real_t(n.rows - 1));
        const real_t* lower = stack + (number * n.rows + (int)row) * n.columns;
        const real_t share = row - floor(row), below = interpolated(lower, 1, n.columns, column);
        const real_t above = share > 0 ? interpolated(lower + n.columns, 1, n.columns, column) : below;
        own.totals[k] += gain * gain * (below + share * (above - below));
      }
    }
    own.store(n, volume);
  }
}
