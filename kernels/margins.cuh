// Tasks that copy a projector's input between margins of zeros, so that its loop checks no bounds.
// They also interleave each group of `depth` slices, which one thread then serves.
#include "operands.cuh"

#define IMAGE_MARGIN 2  // on each side of a line

#ifndef SLICES
#define SLICES 1  // the depth that a projector is compiled for
#endif

// A pixel or a ray in each slice of a group. One load gives up to 16 bytes of it.
struct alignas(SLICES * sizeof(real_t) < 16 ? SLICES * sizeof(real_t) : 16) Slices {
  real_t in[SLICES];
};

// A flat ray walks the transposed copy, so that a warp always reads along a line. The copies are
// (group, line, place, slice).
struct FrameImage {
  count_t rows, columns, depth; Input image; Scattered by_rows, by_columns;
  __device__ void operator()(count_t i) const {
    count_t group = i;
    const count_t column = take_place(group, columns), row = take_place(group, rows);
    const count_t slice = take_place(group, depth);
    const count_t in_row = (group * rows + row) * (columns + 2 * IMAGE_MARGIN) + column;
    const count_t in_column = (group * columns + column) * (rows + 2 * IMAGE_MARGIN) + row;
    by_rows[(IMAGE_MARGIN + in_row) * depth + slice] = image[i];
    by_columns[(IMAGE_MARGIN + in_column) * depth + slice] = image[i];
  }
};

// From (view, slice, detector) to (group, view, ray), where a ray's `size` numbers start with its
// slices.
struct FrameSinogram {
  count_t views, slices, detectors, margin, depth, size; Input sinogram; Gathered gains; Scattered rays;
  __device__ void operator()(count_t i) const {
    count_t view = i;
    const count_t detector = take_place(view, detectors);
    count_t group = take_place(view, slices);
    const count_t slice = take_place(group, depth);
    const count_t ray = (group * views + view) * (detectors + 2 * margin) + margin + detector;
    rays[ray * size + slice] = gains[view * detectors + detector] * sinogram[i];
  }
};
