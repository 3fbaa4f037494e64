// Where a call runs: its first buffer decides, and every other must lie beside that one.
#pragma once

#include <algorithm>

#include "bindings/buffer.h"
#include "cuda/kernels.h"

namespace drdm {

struct Placement {
  const char* op;
  Buffer first;

  Placement(pybind11::handle capsule, const char* op, const char* name)
      : op(op), first(capsule, op, name) {}

  Buffer floats(pybind11::handle capsule, const char* name, int dimensions = 2) const {
    const Buffer b(capsule, op, name, dimensions);
    b.require_beside(first, DType::kFloat32);
    return b;
  }

  float* dense(pybind11::handle capsule, const char* name, int64_t rows, int64_t cols,
               int dimensions = 2) const {
    const Buffer b = floats(capsule, name, dimensions);
    b.require_dense(rows, cols);
    return static_cast<float*>(b.mat.data);
  }

  double* doubles(pybind11::handle capsule, const char* name, int64_t rows, int64_t cols) const {
    const Buffer b(capsule, op, name);
    b.require_beside(first, DType::kFloat64);
    b.require_dense(rows, cols);
    return static_cast<double*>(b.mat.data);
  }

  // Calls on_cpu(threads) or on_gpu(queue), without the GIL. `on_gpu` takes `auto`, so that a build
  // without CUDA never instantiates it.
  template <class Cpu, class Gpu>
  void run(int threads, [[maybe_unused]] uintptr_t stream, Cpu on_cpu,
           [[maybe_unused]] Gpu on_gpu) const {
    const pybind11::gil_scoped_release released;
#ifdef DRDM_CUDA
    if (first.device_type == kCudaDevice) {
      return on_gpu(cuda_kernels::Queue{first.device_id, stream});
    }
#endif
    first.require(first.device_type == kCpuDevice, "is on a device that this build cannot use");
    first.require(first.dtype != DType::kBFloat16, "is bfloat16, which only the CUDA kernels take");
    on_cpu(std::max(threads, 1));
  }
};

}  // namespace drdm
