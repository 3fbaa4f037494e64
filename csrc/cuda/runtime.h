// What every CUDA kernel needs: a checked launch on the right device, and a sum over a warp.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "cuda/kernels.h"
#include "math/scalar.h"

namespace drdm::cuda_kernels {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;
constexpr int kThreads = 256;  // in every block

DRDM_INLINE int64_t groups_of(int64_t size, int64_t count) { return (count + size - 1) / size; }

// The total of each run of `width` lanes, a power of two, is in the first of them.
template <class T>
__device__ T warp_sum(T value, int width = kWarp) {
  DRDM_UNROLL
  for (int offset = kWarp / 2; offset > 0; offset /= 2) {
    if (offset < width) value += __shfl_down_sync(kAllLanes, value, offset);
  }
  return value;
}

inline void check(cudaError_t status, const char* what) {
  if (status != cudaSuccess) {
    throw std::runtime_error(std::string("CUDA ") + what + ": " + cudaGetErrorString(status));
  }
}

class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "cudaGetDevice");
    if (device_ != previous_) check(cudaSetDevice(device_), "cudaSetDevice");
  }
  ~DeviceGuard() {
    if (device_ != previous_) cudaSetDevice(previous_);
  }

 private:
  int device_;
  int previous_ = 0;
};

// Only gridDim.x goes beyond 65535, so every grid has that one dimension. A block is `width`
// threads wide.
template <class Argument>
void enqueue(const char* name, void (*kernel)(Argument), Argument argument, int64_t blocks,
             unsigned width, Queue queue) {
  if (blocks > INT32_MAX) {
    throw std::invalid_argument(std::string(name) + ": the buffer exceeds CUDA's grid limits");
  }
  if (blocks == 0) return;
  const DeviceGuard guard(queue.device);
  void* arguments[] = {&argument};
  check(cudaLaunchKernel(kernel, dim3(unsigned(blocks)), dim3(width, kThreads / width), arguments,
                         0, reinterpret_cast<cudaStream_t>(queue.stream)),
        name);
}

}  // namespace drdm::cuda_kernels
