// Joseph's method in 3-D and its adjoint, for ConeRays that are not upright.
#include "cone.cuh"

struct Triple {
  real_t z, y, x;

  // The entry so many places after that of an axis, cyclically.
  __device__ real_t after(int axis, int places) const {
    const int k = (axis + places) % 3;
    return k == 0 ? z : k == 1 ? y : x;
  }
};

// A linear form in (1, slice, row, column).
struct Form {
  real_t constant;
  Triple normal;

  __device__ real_t at(const Triple& p) const {
    return constant + normal.z * p.z + normal.y * p.y + normal.x * p.x;
  }
  __device__ Form less(real_t times, const Form& other) const {
    return {fma(-times, other.constant, constant),
            {fma(-times, other.normal.z, normal.z), fma(-times, other.normal.y, normal.y),
             fma(-times, other.normal.x, normal.x)}};
  }
};

struct View {
  Form across, up, depth;
  real_t column_reach, row_reach;
};

// One ray's entries of PlaneCrossings. The fused products make both kernels choose the same axis.
struct Crossing {
  int axis;
  real_t start[2], step[2], length;

  __device__ Crossing(const View& view, int row, int column, const Triple& voxel,
                      const Triple& preference) {
    const Form first = view.across.less(column, view.depth), second = view.up.less(row, view.depth);
    const Triple s = first.normal, t = second.normal;
    const Triple d = {fma(s.y, t.x, -(s.x * t.y)), fma(s.x, t.z, -(s.z * t.x)),
                      fma(s.z, t.y, -(s.y * t.z))};
    const real_t z = fabs(d.z), y = fabs(d.y) * preference.y, x = fabs(d.x) * preference.x;
    axis = x > y && x > z ? 2 : y > z ? 1 : 0;
    const real_t unit = 1 / d.after(axis, 0), e = first.constant, f = second.constant;
    start[0] = (s.after(axis, 2) * f - t.after(axis, 2) * e) * unit;
    start[1] = (t.after(axis, 1) * e - s.after(axis, 1) * f) * unit;
    step[0] = d.after(axis, 1) * unit, step[1] = d.after(axis, 2) * unit;
    const Triple way = {d.z * unit * voxel.z, d.y * unit * voxel.y, d.x * unit * voxel.x};
    length = sqrt(way.z * way.z + way.y * way.y + way.x * way.x);
  }
};

extern "C" __global__ void project_joseph(Sizes n, const View* views, real_t thickness, real_t pixel,
                                          real_t for_rows, real_t for_columns, const real_t* volume,
                                          real_t* stack) {
  const Triple sizes = {real_t(n.slices), real_t(n.image_rows), real_t(n.image_columns)};
  const auto stride = [&](int axis) -> count_t {
    return axis % 3 == 0 ? n.image_rows * n.image_columns : axis % 3 == 1 ? n.image_columns : 1;
  };
  FOR_EACH(ray, n.views * n.rows * n.columns) {
    count_t number = ray;
    const count_t column = take_place(number, n.columns), row = take_place(number, n.rows);
    const Crossing c(views[number], row, column, {thickness, pixel, pixel}, {1, for_rows, for_columns});
    const int planes = sizes.after(c.axis, 0), lines = sizes.after(c.axis, 1);
    const int width = sizes.after(c.axis, 2);
    const count_t along = stride(c.axis), down = stride(c.axis + 1), right = stride(c.axis + 2);
    real_t total = 0;
    for (int plane = 0; plane < planes; ++plane) {
      const real_t u = c.start[0] + plane * c.step[0], v = c.start[1] + plane * c.step[1];
      const Span near(floor(u), u + 1, lines);
#pragma unroll 1
      for (int line = near.first; line < near.end; ++line)
        total += triangle(u - real_t(line)) *
                 interpolated(volume + plane * along + line * down, right, width, v);
    }
    stack[ray] = c.length * total;
  }
}

extern "C" __global__ void backproject_joseph(Sizes n, const View* views, real_t thickness,
                                              real_t pixel, real_t for_rows, real_t for_columns,
                                              const real_t* stack, real_t* volume) {
  FOR_EACH(voxel, n.slices * n.image_rows * n.image_columns) {
    count_t slice = voxel;
    const count_t j = take_place(slice, n.image_columns), i = take_place(slice, n.image_rows);
    const Triple p = {real_t(slice), real_t(i), real_t(j)};
    real_t total = 0;
    for (count_t number = 0; number < n.views; ++number) {
      const View& view = views[number];
      const real_t gain = 1 / view.depth.at(p), across = view.across.at(p), up = view.up.at(p);
      const Span rows((up - view.row_reach) * gain, (up + view.row_reach) * gain, n.rows);
      const Span columns((across - view.column_reach) * gain, (across + view.column_reach) * gain,
                         n.columns);
      for (int row = rows.first; row < rows.end; ++row)
#pragma unroll 1
        for (int column = columns.first; column < columns.end; ++column) {
          const Crossing c(view, row, column, {thickness, pixel, pixel}, {1, for_rows, for_columns});
          const real_t plane = p.after(c.axis, 0);
          total += c.length * triangle(c.start[0] + plane * c.step[0] - p.after(c.axis, 1)) *
                   triangle(c.start[1] + plane * c.step[1] - p.after(c.axis, 2)) *
                   stack[(number * n.rows + row) * n.columns + column];
        }
    }
    volume[voxel] = total;
  }
}
