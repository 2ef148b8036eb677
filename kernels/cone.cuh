// What the cone-beam kernels share. Volumes are (slice, row, column) and stacks (view, row, column),
// with no copy of either, so that the card holds as large a problem as it can.

struct Sizes {
  count_t slices, image_rows, image_columns, views, rows, columns;
};

// The first and one past the last of `count` cells that have their number between two places.
struct Span {
  int first, end;

  __device__ Span(real_t low, real_t high, count_t count)
      : first((int)ceil(fmin(fmax(low, real_t(0)), real_t(count)))),
        end((int)fmin(fmax(floor(high) + 1, real_t(0)), real_t(count))) {}
};

__device__ inline real_t triangle(real_t distance) { return fmax(1 - fabs(distance), real_t(0)); }

// Entries `stride` apart, interpolated linearly at a place, with zeros beyond both ends.
__device__ inline real_t interpolated(const real_t* line, count_t stride, int count, real_t place) {
  place = fmin(fmax(place, real_t(-1)), real_t(count));
  const int left = (int)floor(place);
  const real_t a = left >= 0 && left < count ? line[left * stride] : real_t(0);
  const real_t b = left + 1 < count ? line[(left + 1) * stride] : real_t(0);
  return a + (place - real_t(left)) * (b - a);
}
