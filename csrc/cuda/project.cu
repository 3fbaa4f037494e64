// The encoder's sums (see Projection in launch.h). The normalised input and its square stay in
// registers, where a library's product would need both in memory.
#include "cuda/runtime.h"

namespace drdm::cuda_kernels {
namespace {

constexpr int kFour = 4;  // features at a time; the bindings require counts in multiples of this
constexpr int kWarps = kThreads / kWarp;
constexpr int kWarpRows = 4;  // which share each load of a weight

__device__ float input(const Projection& p, int64_t row, int64_t col, int64_t feature) {
  const float y = (p.x[row * p.x_stride + col] - p.center[col]) * p.inverse_scale[col];
  return feature < p.linear ? y : y * y;
}

// A warp takes a few rows of one slab. Neighbouring blocks share the slab's weights in the cache.
__global__ void __launch_bounds__(kThreads) project_kernel(const __grid_constant__ Projection p) {
  const int64_t groups = groups_of(kWarps * kWarpRows, p.rows), slab = blockIdx.x / groups;
  const int64_t first = (blockIdx.x % groups * kWarps + threadIdx.y) * kWarpRows;
  if (first >= p.rows) return;
  const int64_t end = (slab + 1) * kSlab < p.cols ? (slab + 1) * kSlab : p.cols;
  for (int64_t k = 0; k < p.features; k += kFour) {
    float sums[kWarpRows][kFour] = {};
    for (int64_t col = slab * kSlab + threadIdx.x; col < end; col += kWarp) {
      DRDM_UNROLL
      for (int i = 0; i < kWarpRows; ++i) {
        const float y = first + i < p.rows ? input(p, first + i, col, k) : 0.f;
        DRDM_UNROLL
        for (int j = 0; j < kFour; ++j) sums[i][j] += y * p.weight[(k + j) * p.cols + col];
      }
    }
    DRDM_UNROLL
    for (int i = 0; i < kWarpRows; ++i) {
      DRDM_UNROLL
      for (int j = 0; j < kFour; ++j) {
        const float total = warp_sum(sums[i][j]);
        if (threadIdx.x != 0 || first + i >= p.rows) continue;
        p.result[(slab * p.rows + first + i) * p.features + k + j] = total;
      }
    }
  }
}

// A block takes four features of 32 columns, and its warps share out the rows.
__global__ void __launch_bounds__(kThreads)
    project_backward_kernel(const __grid_constant__ Projection p) {
  __shared__ float partial[kWarps][kFour][kWarp];
  const int64_t fours = p.features / kFour, k = blockIdx.x % fours * kFour;
  const int64_t col = blockIdx.x / fours * kWarp + threadIdx.x;
  float sums[kFour] = {};
  for (int64_t row = threadIdx.y; row < p.rows && col < p.cols; row += kWarps) {
    const float y = input(p, row, col, k);
    DRDM_UNROLL
    for (int j = 0; j < kFour; ++j) sums[j] += y * p.result[row * p.features + k + j];
  }
  DRDM_UNROLL
  for (int j = 0; j < kFour; ++j) partial[threadIdx.y][j][threadIdx.x] = sums[j];
  __syncthreads();
  if (threadIdx.y >= kFour || col >= p.cols) return;
  float total = 0;
  for (int warp = 0; warp < kWarps; ++warp) total += partial[warp][threadIdx.y][threadIdx.x];
  p.weight[(k + threadIdx.y) * p.cols + col] = total;
}

}  // namespace

void project(const Projection& p, Queue queue) {
  const int64_t blocks = groups_of(kSlab, p.cols) * groups_of(kWarps * kWarpRows, p.rows);
  enqueue("project", project_kernel, p, blocks, kWarp, queue);
}

void project_backward(const Projection& p, Queue queue) {
  const int64_t blocks = groups_of(kWarp, p.cols) * (p.features / kFour);
  enqueue("project_backward", project_backward_kernel, p, blocks, kWarp, queue);
}

}  // namespace drdm::cuda_kernels
