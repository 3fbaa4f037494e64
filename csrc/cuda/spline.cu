// Evaluates and fits tensor-product cubic splines, with a thread for each point or line.
#include "cuda/runtime.h"

namespace drdm::cuda_kernels {
namespace {

template <int kAxes, bool kSlopes>
__global__ void __launch_bounds__(kThreads) spline_kernel(const __grid_constant__ Spline s) {
  const int64_t row = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  int last[kAxes] = {};
  if (row < s.rows) spline_at<kAxes, kSlopes>(s, row, last);
}

__global__ void __launch_bounds__(kThreads) bands_kernel(const __grid_constant__ Bands b) {
  const int64_t line = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (line >= b.outer * b.inner) return;
  solve_lines(b, b.data + line / b.inner * b.size * b.inner + line % b.inner, 1, 1);
}

template <int kAxes = kMaxAxes>
void enqueue_spline(const Spline& s, Queue queue) {
  if (s.axes == kAxes) {
    enqueue("spline", s.slopes ? spline_kernel<kAxes, true> : spline_kernel<kAxes, false>, s,
            groups_of(kThreads, s.rows), kThreads, queue);
  } else if constexpr (kAxes > 1) {
    enqueue_spline<kAxes - 1>(s, queue);
  }
}

}  // namespace

void spline(const Spline& s, Queue queue) { enqueue_spline(s, queue); }

void solve_bands(const Bands& b, Queue queue) {
  enqueue("solve_bands", bands_kernel, b, groups_of(kThreads, b.outer * b.inner), kThreads, queue);
}

}  // namespace drdm::cuda_kernels
