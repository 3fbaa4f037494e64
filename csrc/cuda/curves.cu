// Sums of curves and surfaces with a thread for each row, and their moments with one for each
// column of a block of rows.
#include "cuda/runtime.h"
#include "math/curve_rows.h"

namespace drdm::cuda_kernels {
namespace {

struct OneRow {
  DRDM_INLINE float read(const float* p, int64_t) const { return *p; }
  DRDM_INLINE void write(float* p, int64_t, float x) const { *p = x; }
};

__global__ void __launch_bounds__(kThreads) curves_kernel(const __grid_constant__ Curves c) {
  const int64_t row = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (row < c.rows) any_curve_rows<float>(c, OneRow{}, row);
}

__global__ void __launch_bounds__(kThreads) moments_kernel(const __grid_constant__ Moments m) {
  const int64_t task = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  const int64_t first = task / m.cols * kMomentRows;
  if (first >= m.rows) return;
  float sums[kMoments] = {};
  for (int64_t row = first; row < first + kMomentRows && row < m.rows; ++row) {
    add_moments(m, OneRow{}, row, task % m.cols, sums);
  }
#pragma unroll
  for (int k = 0; k < kMoments; ++k) m.out[task * kMoments + k] = sums[k];
}

}  // namespace

void curves(const Curves& c, Queue queue) {
  enqueue("curves", curves_kernel, c, groups_of(kThreads, c.rows), kThreads, queue);
}

void curve_moments(const Moments& m, Queue queue) {
  const int64_t tasks = groups_of(kMomentRows, m.rows) * m.cols;
  enqueue("curve_moments", moments_kernel, m, groups_of(kThreads, tasks), kThreads, queue);
}

}  // namespace drdm::cuda_kernels
