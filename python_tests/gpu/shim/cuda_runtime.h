// Just enough of CUDA to run csrc/cuda on the CPU, for tests only.
//
// Each thread of a block is a fiber. A warp's lanes run in turn up to their next shuffle, and a
// warp runs alone up to its next barrier, in order. A missing barrier therefore always shows: the
// first warp reads shared memory before the others have written it.
#pragma once

#include <sanitizer/common_interface_defs.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <functional>
#include <vector>

#define __global__
#define __device__
#define __grid_constant__
#define __shared__ static
#define __launch_bounds__(...)

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};
inline dim3 threadIdx, blockIdx, blockDim, gridDim;

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
using cudaStream_t = struct Stream*;
inline const char* cudaGetErrorString(cudaError_t) { return "invalid configuration"; }
inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }
inline cudaError_t cudaGetDevice(int* device) { return *device = 0, cudaSuccess; }

namespace shim {

constexpr unsigned kWarp = 32, kMostThreads = 1024, kStack = 1 << 16;
enum class State { kReady, kAtShuffle, kAtBarrier, kDone };

struct Fiber {
  ucontext_t context;
  State state;
  double offered;
  std::vector<char> stack;
};

inline Fiber fibers[kMostThreads], *current;
inline ucontext_t scheduler;
inline const void* scheduler_stack;
inline size_t scheduler_stack_size;
inline double offers[kWarp];  // of the running warp's lanes, at their last exchange
inline std::function<void()> body;
inline bool last_block_only = false;

inline void require(bool condition, const char* complaint) {
  if (!condition) std::fprintf(stderr, "CUDA shim: %s\n", complaint), std::abort();
}

// swapcontext, without AddressSanitizer's interceptor: that one would clear the stack's redzones.
inline void jump(ucontext_t& from, const ucontext_t& to, const void* stack, size_t size) {
  void* saved = nullptr;
  volatile bool returned = false;
  __sanitizer_start_switch_fiber(&saved, stack, size);
  getcontext(&from);
  if (!returned) returned = true, setcontext(&to);
  __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
}

inline void suspend(State state) {
  current->state = state;
  jump(current->context, scheduler, scheduler_stack, scheduler_stack_size);
}

inline void fiber_main() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_size);
  for (;;) body(), suspend(State::kDone);
}

inline void resume(unsigned thread) {
  current = &fibers[thread];
  threadIdx = dim3(thread % blockDim.x, thread / blockDim.x, 0);
  if (current->stack.empty()) {
    current->stack.resize(kStack);
    getcontext(&current->context);
    current->context.uc_stack = {current->stack.data(), 0, kStack};
    makecontext(&current->context, fiber_main, 0);
  }
  jump(scheduler, current->context, current->stack.data(), kStack);
}

// Runs a warp until each lane is at a barrier or done, and says whether any is at a barrier.
inline bool run_warp(unsigned first) {
  Fiber* lanes = fibers + first;
  for (;;) {
    unsigned shuffling = 0, waiting = 0;
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      if (lanes[lane].state != State::kDone) resume(first + lane);
      shuffling += lanes[lane].state == State::kAtShuffle;
      waiting += lanes[lane].state == State::kAtBarrier;
    }
    if (!shuffling) return waiting;
    require(shuffling == kWarp, "a full-mask shuffle was not reached by the whole warp");
    for (unsigned lane = 0; lane < kWarp; ++lane) offers[lane] = lanes[lane].offered;
  }
}

inline void run_block(unsigned threads) {
  for (unsigned thread = 0; thread < threads; ++thread) fibers[thread].state = State::kReady;
  for (bool waiting = true; waiting;) {
    waiting = false;
    for (unsigned first = 0; first < threads; first += kWarp) waiting |= run_warp(first);
    for (unsigned thread = 0; waiting && thread < threads; ++thread) {
      require(fibers[thread].state == State::kAtBarrier, "a barrier was not reached by all");
    }
  }
}

// Waits until the whole warp has put its numbers in `offers`, and returns this thread's lane.
inline unsigned exchange(double value) {
  current->offered = value;
  suspend(State::kAtShuffle);
  return (current - fibers) % kWarp;
}

}  // namespace shim

inline void __syncthreads() { shim::suspend(shim::State::kAtBarrier); }

template <class T>
T __shfl_down_sync(unsigned, T value, int offset) {
  const unsigned source = shim::exchange(value) + offset;
  return source < shim::kWarp ? T(shim::offers[source]) : value;
}

template <class T>
T __shfl_up_sync(unsigned, T value, int offset) {
  const int source = int(shim::exchange(value)) - offset;
  return source >= 0 ? T(shim::offers[source]) : value;
}

inline unsigned __match_any_sync(unsigned, long long value) {
  shim::exchange(value);
  unsigned alike = 0;
  for (unsigned lane = 0; lane < shim::kWarp; ++lane) {
    alike |= unsigned(shim::offers[lane] == double(value)) << lane;
  }
  return alike;
}

inline bool __any_sync(unsigned lanes, bool holds) {
  return __match_any_sync(lanes, holds) != lanes || holds;
}

inline void __syncwarp() { shim::exchange(0); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 grid, dim3 block, void** arguments,
                             size_t, cudaStream_t) {
  const unsigned threads = block.x * block.y;
  if (!grid.x || grid.x > 0x7fffffffu || !grid.y || grid.y > 65535 ||
      threads > shim::kMostThreads || threads % shim::kWarp) {
    return cudaErrorInvalidConfiguration;
  }
  shim::body = [=] { kernel(*static_cast<Argument*>(arguments[0])); };
  gridDim = grid, blockDim = block;
  const dim3 first = shim::last_block_only ? dim3(grid.x - 1, grid.y - 1) : dim3(0, 0);
  for (blockIdx.y = first.y; blockIdx.y < grid.y; ++blockIdx.y) {
    for (blockIdx.x = first.x; blockIdx.x < grid.x; ++blockIdx.x) shim::run_block(threads);
  }
  return cudaSuccess;
}
