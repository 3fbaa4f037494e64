// Evaluates and fits tensor-product cubic splines.
#include "spline.h"

#include "cpu/kernels.h"
#include "cpu/parallel.h"

namespace drdm::DRDM_KERNELS {
namespace {

constexpr int64_t kPoints = 512;  // of one task
constexpr int64_t kLines = 32;    // solved side by side, so that no line waits on its own last step

template <int kAxes, bool kSlopes>
void evaluate(const Spline& shared, int threads) {
  const bool many = (shared.rows << kAxes) > kParallelGrain;
  parallel_for((shared.rows + kPoints - 1) / kPoints, many ? threads : 1, [&](int64_t task) {
    const Spline s = shared;  // The stores cannot alias a copy.
    const int64_t end = (task + 1) * kPoints < s.rows ? (task + 1) * kPoints : s.rows;
    int last[kAxes] = {};
    for (int64_t row = task * kPoints; row < end; ++row) spline_at<kAxes, kSlopes>(s, row, last);
  });
}

template <int kAxes = kMaxAxes>
void evaluate_any(const Spline& s, int threads) {
  if (s.axes == kAxes) {
    (s.slopes ? evaluate<kAxes, true> : evaluate<kAxes, false>)(s, threads);
  } else if constexpr (kAxes > 1) {
    evaluate_any<kAxes - 1>(s, threads);
  }
}

}  // namespace

void spline(const Spline& s, int threads) { evaluate_any(s, threads); }

void solve_bands(const Bands& b, int threads) {
  const int64_t lines = b.inner > 1 ? b.inner : b.outer, groups = (lines + kLines - 1) / kLines;
  const bool many = b.outer * b.size * b.inner > 4 * kParallelGrain;
  parallel_for(groups * (b.inner > 1 ? b.outer : 1), many ? threads : 1, [&](int64_t task) {
    const int64_t first = task % groups * kLines;
    const int64_t count = lines - first < kLines ? lines - first : kLines;
    if (b.inner > 1) {
      solve_lines(b, b.data + task / groups * b.size * b.inner + first, count, 1);
    } else {
      solve_lines(b, b.data + first * b.size, count, b.size);
    }
  });
}

}  // namespace drdm::DRDM_KERNELS
