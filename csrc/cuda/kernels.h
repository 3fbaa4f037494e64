// The CUDA kernels, declared without CUDA's headers.
#pragma once

#include "launch.h"

namespace drdm::cuda_kernels {

// Enqueues the op on `stream` of `device` and returns without waiting for it.
void run_rows(int op, DType dtype, const Launch& launch, int device, uintptr_t stream);

}  // namespace drdm::cuda_kernels
