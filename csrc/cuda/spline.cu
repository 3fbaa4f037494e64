// Evaluates and fits tensor-product cubic splines, with a thread for each point, and a thread or a
// warp for each line.
#include "cuda/runtime.h"

namespace drdm::cuda_kernels {
namespace {

template <int kAxes, bool kSlopes>
__global__ void __launch_bounds__(kThreads) spline_kernel(const __grid_constant__ Spline s) {
  const int64_t row = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  int last[kAxes] = {};
  if (row < s.rows) spline_at<kAxes, kSlopes>(s, row, last);
}

// So many lines give every multiprocessor of a large GPU a few warps, at one thread for each.
constexpr int64_t kManyLines = 1 << 14;

__device__ double* line_at(const Bands& b, int64_t line) {
  return b.data + line / b.inner * b.size * b.inner + line % b.inner;
}

__global__ void __launch_bounds__(kThreads) bands_kernel(const __grid_constant__ Bands b) {
  const int64_t line = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (line < b.outer * b.inner) solve_lines(b, line_at(b, line), 1, 1);
}

// The last two values of a substitution, which are all that its next step needs.
struct Latest {
  double one, two;

  __device__ Latest next(double right, double near, double far, double scale) const {
    return {(right - far * two - near * one) * scale, one};
  }
  __device__ Latest from_lane(int below) const {
    return {__shfl_up_sync(kAllLanes, one, below), __shfl_up_sync(kAllLanes, two, below)};
  }
};

// What a run of steps does to the values before it: fixed + one * per_one + two * per_two.
struct Run {
  Latest fixed, per_one, per_two;

  __device__ Latest applied(Latest to, double share_of_fixed) const {
    return {share_of_fixed * fixed.one + to.one * per_one.one + to.two * per_two.one,
            share_of_fixed * fixed.two + to.one * per_one.two + to.two * per_two.two};
  }
  __device__ Run after(const Run& first) const {
    return {applied(first.fixed, 1), applied(first.per_one, 0), applied(first.per_two, 0)};
  }
};

// The forward substitution along a line, or the backward one, by a whole warp. Each lane sums up
// its run of steps, a scan gives it the values before that run, and it then takes the steps
// themselves.
template <bool kBackward>
__device__ void substitute(const Bands& b, double* line, int lane) {
  const int64_t length = groups_of(kWarp, b.size), begin = lane * length;
  const int64_t end = begin + length < b.size ? begin + length : b.size;
  const auto entry = [&](int64_t step) { return kBackward ? b.size - 1 - step : step; };
  const auto next = [&](Latest latest, double right, int64_t step) {
    const double* f = b.factors + 5 * entry(step);
    return kBackward ? latest.next(right, f[3], f[4], f[2]) : latest.next(right, f[1], f[0], 1);
  };
  Run run{{0, 0}, {1, 0}, {0, 1}};
  for (int64_t step = begin; step < end; ++step) {
    const double right = line[entry(step) * b.inner];
    run = {next(run.fixed, right, step), next(run.per_one, 0, step), next(run.per_two, 0, step)};
  }
  for (int below = 1; below < kWarp; below *= 2) {
    const Run earlier{run.fixed.from_lane(below), run.per_one.from_lane(below),
                      run.per_two.from_lane(below)};
    if (lane >= below) run = run.after(earlier);
  }
  Latest latest = run.fixed.from_lane(1);
  if (lane == 0) latest = {0, 0};
  for (int64_t step = begin; step < end; ++step) {
    double& here = line[entry(step) * b.inner];
    latest = next(latest, here, step);
    here = latest.one;
  }
}

__global__ void __launch_bounds__(kThreads) warp_bands_kernel(const __grid_constant__ Bands b) {
  const int64_t line = int64_t(blockIdx.x) * blockDim.y + threadIdx.y;
  if (line >= b.outer * b.inner) return;
  substitute<false>(b, line_at(b, line), threadIdx.x);
  __syncwarp();  // The way back gives each entry to another lane.
  substitute<true>(b, line_at(b, line), threadIdx.x);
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
  // A thread for each line suits many lines that lie side by side in memory.
  const int64_t lines = b.outer * b.inner;
  if (b.inner > 1 && lines >= kManyLines) {
    enqueue("solve_bands", bands_kernel, b, groups_of(kThreads, lines), kThreads, queue);
  } else {
    enqueue("solve_bands", warp_bands_kernel, b, groups_of(kThreads / kWarp, lines), kWarp, queue);
  }
}

}  // namespace drdm::cuda_kernels
