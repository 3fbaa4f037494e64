// Sums of curves and surfaces, and their moments. In both, neighbouring threads read neighbouring
// columns.
#include "cuda/runtime.h"
#include "math/curve_rows.h"

namespace drdm::cuda_kernels {
namespace {

struct OneRow {
  DRDM_INLINE float read(const float* p, int64_t) const { return *p; }
  DRDM_INLINE void write(float* p, int64_t, float x) const { *p = x; }
};

// Adds each lane's number to its place in `target`, or to none if that is negative. Lanes with the
// same place go in their order, so that the sum is the same on every run.
__device__ void add_in_turn(float* target, int64_t place, float number) {
  const unsigned lane = (threadIdx.y * blockDim.x + threadIdx.x) % kWarp;
  const unsigned alike = __match_any_sync(kAllLanes, static_cast<long long>(place));
  const int turn = place < 0 ? -1 : __popc(alike & ((1u << lane) - 1));
  for (int now = 0; __any_sync(kAllLanes, turn >= now); ++now) {
    if (turn == now) target[place] += number;
    __syncwarp();
  }
}

// The blockDim.x threads of a row, which are one warp or part of one, share out its columns and
// pairs. Those beyond the last row stay, since a warp's lanes must all take part in its exchanges.
template <int kSums, bool kSlopes>
__global__ void __launch_bounds__(kThreads) curves_kernel(const __grid_constant__ Curves c) {
  const int64_t row = int64_t(blockIdx.x) * blockDim.y + threadIdx.y;
  const bool present = row < c.rows;
  float sums[kSums] = {};
  DRDM_UNROLL
  for (int j = 0; kSlopes && j < kSums; ++j) sums[j] = present ? c.values[row * kSums + j] : 0;
  for (int64_t col = threadIdx.x; present && col < c.cols; col += blockDim.x) {
    curves_at<float, kSums, kSlopes>(c, OneRow{}, row, col, sums);
  }
  __syncwarp();  // The surfaces add to slopes that other lanes stored.
  for (int64_t first = 0; first < c.pairs; first += blockDim.x) {
    const int64_t pair = first + threadIdx.x;
    const bool active = present && pair < c.pairs;
    Surface<float> surface{};
    if (active) surface = surface_at<float, kSlopes>(c, OneRow{}, row, pair);
    if constexpr (kSlopes) {
      DRDM_UNROLL
      for (int side = 0; side < 2; ++side) {
        const int64_t place = active ? row * c.cols + column_of(c, 2 * pair + side) : -1;
        add_in_turn(c.slopes, place, surface.slopes[side] * sums[0]);
      }
    } else {
      sums[0] += surface.value;
    }
  }
  DRDM_UNROLL
  for (int j = 0; !kSlopes && j < kSums; ++j) {
    const float total = warp_sum(sums[j], blockDim.x);
    if (present && threadIdx.x == 0) c.values[row * kSums + j] = total;
  }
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
  unsigned width = 1;
  while (width < kWarp && width < c.cols) width *= 2;
  const auto of_one = c.slopes ? curves_kernel<1, true> : curves_kernel<1, false>;
  const auto of_two = c.slopes ? curves_kernel<2, true> : curves_kernel<2, false>;
  const int64_t blocks = groups_of(kThreads / width, c.rows);
  enqueue("curves", c.sums == 1 ? of_one : of_two, c, blocks, width, queue);
}

void curve_moments(const Moments& m, Queue queue) {
  const int64_t tasks = groups_of(kMomentRows, m.rows) * m.cols;
  enqueue("curve_moments", moments_kernel, m, groups_of(kThreads, tasks), kThreads, queue);
}

}  // namespace drdm::cuda_kernels
