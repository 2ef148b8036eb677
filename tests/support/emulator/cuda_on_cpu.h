// Enough of CUDA to run the kernels on one CPU thread: a block at a time, with a fiber for each
// of its threads and __syncthreads as a yield. It cannot show a race between blocks.
#include <math.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __shared__ static
#define __syncthreads() emulator::barrier(__LINE__)

static struct {
  unsigned x;
} threadIdx, blockIdx, gridDim;

namespace emulator {

constexpr int kMostThreads = 1024, kFinished = -1;
static void* scheduler[5];
static void* fibers[kMostThreads][5];
static char stacks[kMostThreads][(1 << 15) + 320];  // uneven, so that they share no cache set
static int stopped_at[kMostThreads];
static void (*body)();
static void** arguments;

// swapcontext makes a system call each time, so it only starts the fibers and these switch them.
#define BARE __attribute__((noipa, no_sanitize_address))
BARE static void jump(void** to) { __builtin_longjmp(to, 1); }
BARE static void switch_to(void** to, void** from) {
  if (!__builtin_setjmp(from)) jump(to);
}
BARE static void enter(ucontext_t* fiber) {
  if (!__builtin_setjmp(scheduler)) setcontext(fiber);
}

static void barrier(int line) {
  stopped_at[threadIdx.x] = line;
  switch_to(scheduler, fibers[threadIdx.x]);
}

static void fiber_main() {
  for (;;) {
    barrier(kFinished);
    body();
  }
}

// Returns false if the threads disagree on which barrier to wait at.
static bool run_block_in_fibers(int threads, bool backwards) {
  static int started = 0;
  for (; started < threads; ++started) {
    ucontext_t fiber;
    getcontext(&fiber);
    fiber.uc_stack = {.ss_sp = stacks[started], .ss_size = sizeof stacks[0]};
    makecontext(&fiber, fiber_main, 0);
    threadIdx.x = started;
    enter(&fiber);
  }
  do {
    for (int k = 0; k < threads; ++k) {
      threadIdx.x = backwards ? threads - 1 - k : k;
      switch_to(fibers[threadIdx.x], scheduler);
    }
    for (int k = 0; k < threads; ++k)
      if (stopped_at[k] != stopped_at[0]) return started = 0;
  } while (stopped_at[0] != kFinished);
  return true;
}

// Shared memory starts each block as NaN. Left as it was, a sum would pick up the terms that a
// missing barrier had dropped from the block before, and come out right.
static long long blocks_run = 0;
template <typename T, int N> void spoil_once_per_block(T (&shared)[N], long long& last_block) {
  if (last_block != blocks_run)
    for (T& entry : shared) entry = NAN;
  last_block = blocks_run;
}

static bool run(int blocks, int threads, bool backwards, bool has_barriers) {
  gridDim.x = blocks;
  for (int block = 0; block < blocks; ++block) {
    blockIdx.x = backwards ? blocks - 1 - block : block;
    ++blocks_run;
    if (has_barriers && !run_block_in_fibers(threads, backwards)) return false;
    for (int k = 0; k < threads && !has_barriers; ++k) {
      threadIdx.x = backwards ? threads - 1 - k : k;
      body();
    }
  }
  return true;
}

// NumPy's letter for a type, in upper case for a pointer to it.
template <typename T> constexpr char letter = '?';
template <> constexpr char letter<float> = 'f';
template <> constexpr char letter<double> = 'd';
template <> constexpr char letter<long long> = 'q';
template <typename T> constexpr char letter<T*> = letter<std::remove_const_t<T>> - 'a' + 'A';

template <typename... Types> const char* signature(void (*)(Types...)) {
  static const char letters[] = {letter<Types>..., 0};
  return letters;
}

template <typename... Types, size_t... I>
void call(void (*kernel)(Types...), std::index_sequence<I...>) {
  kernel(*(Types*)arguments[I]...);
}

template <typename... Types> void call(void (*kernel)(Types...)) {
  call(kernel, std::index_sequence_for<Types...>());
}

}  // namespace emulator

#define EXPORT(kernel, has_barriers)                                                      \
  extern "C" const char* signature_##kernel() { return emulator::signature(kernel); }     \
  extern "C" bool launch_##kernel(int blocks, int threads, bool backwards, void** args) { \
    emulator::arguments = args;                                                           \
    emulator::body = [] { emulator::call(kernel); };                                      \
    return emulator::run(blocks, threads, backwards, has_barriers);                       \
  }
