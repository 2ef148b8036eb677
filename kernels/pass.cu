// One launch that does a list of things: it finishes the sums of the pass before, works out formulas
// on scalars, and then runs tasks on arrays. Every block repeats the first two, so that none has to
// wait for another. sr3gpu/backends/cuda/schedule.py decides what goes into a pass.
#include "scalars.cuh"
#include "vectors.cuh"
#include "shrinkage.cuh"
#include "clamping.cuh"
#include "differences.cuh"
#include "cosine.cuh"
#include "margins.cuh"

#define TASKS(DO)                                                                                \
  DO(Scale) DO(Multiply) DO(Axpby) DO(Combine) DO(Clip) DO(Dot) DO(SquaredDistance) DO(AbsSum)   \
  DO(PowerSum) DO(SoftThreshold) DO(WeightedThreshold) DO(HardThreshold) DO(PowerShrink)         \
  DO(GroupNorms) DO(GroupShrink) DO(ClampGroups) DO(ClampedDot) DO(SplitUpdate) DO(Reflect)      \
  DO(Gradient) DO(GradientAdjoint) DO(Fold) DO(Amplify) DO(RowEnergy) DO(Unfold) DO(FrameImage)  \
  DO(FrameSinogram) DO(ResizeGroups) DO(PoissonProx) DO(Mix) DO(Separate) DO(Interleave)       \
  DO(VariationSlope) DO(HuberVariation)

#define MOST_WORDS 490  // as a kernel's arguments may take 4 KiB
#define RUN 4           // indices that a thread takes through every task, while they are in cache

// Each of the `*_end` fields marks where a section of `words` ends. The first four hold a word for
// each cell: the value for a constant, and otherwise its address in global memory.
struct Program {
  count_t totals_end, loads_end, constants_end, results_end, formulas_end, tasks_end;
  const real_t* earlier_partials;
  count_t earlier_blocks;
  real_t* partials;
  count_t sum_count, longest;
  count_t words[MOST_WORDS];
};

struct FormulaHead {
  count_t words, formula, first_result;  // and then its cells
};

struct TaskHead {
  count_t words, kind, n, planes;  // and then the task, which is run on each plane of n entries
};

__device__ inline void work_out_cells(const Program& program) {
  const int cell = threadIdx.x;
  const count_t* word = program.words + cell;
  real_t total = 0;
  if (program.totals_end)
    total = add_partials(sums, program.totals_end, program.earlier_partials, program.earlier_blocks);
  if (cell < program.totals_end)
    cells[cell] = total;
  else if (cell < program.loads_end)
    cells[cell] = *(const real_t*)*word;
  else if (cell < program.constants_end)
    cells[cell] = *(const real_t*)word;
  __syncthreads();

  for (int at = program.results_end; cell == 0 && at < program.formulas_end;) {
    const FormulaHead* head = (const FormulaHead*)(program.words + at);
    evaluate(Formula(head->formula), (const Cell*)(head + 1), cells + head->first_result);
    at += head->words;
  }
  __syncthreads();

  const bool is_result = cell >= program.constants_end && cell < program.results_end;
  if (blockIdx.x == 0 && (is_result || cell < program.totals_end)) *(real_t*)*word = cells[cell];
}

template <typename Task>
__device__ void run(const TaskHead* head, count_t first, count_t threads) {
  const Task& task = *(const Task*)(head + 1);
  const count_t n = head->n, end = first + RUN * threads < n ? first + RUN * threads : n;
#pragma unroll 1
  for (count_t start = 0; start < head->planes * n; start += n)
#pragma unroll 1
    for (count_t i = first; i < end; i += threads) task(start + i);
}

#if __CUDA_ARCH__ < 700  // each thread then copies the program
#undef __grid_constant__
#define __grid_constant__
#endif

extern "C" __global__ void fused_pass(const __grid_constant__ Program program) {
  work_out_cells(program);
  for (int row = 0; row < program.sum_count; ++row) sums[row][threadIdx.x] = {};

  const count_t threads = (count_t)gridDim.x * BLOCK;
  for (count_t first = blockIdx.x * BLOCK + threadIdx.x; first < program.longest;
       first += RUN * threads)
    for (int at = program.formulas_end; at < program.tasks_end;) {
      const TaskHead* head = (const TaskHead*)(program.words + at);
#define NAME(Task) Task##_kind,
#define CASE(Task) case Task##_kind: run<Task>(head, first, threads); break;
      enum { TASKS(NAME) };
      switch (head->kind) { TASKS(CASE) }
      at += head->words;
    }

  if (program.sum_count == 0) return;
  const real_t total = add_rows(sums, program.sum_count);
  if (threadIdx.x < program.sum_count)
    program.partials[threadIdx.x * MOST_PARTIALS + blockIdx.x] = total;
}
