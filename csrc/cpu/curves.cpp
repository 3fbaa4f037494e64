// Sums of curves and surfaces, and the moments that fit them, with a vector's lanes across rows.
#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "cpu/simd.h"
// It must see the overloads of simd.h.
#include "math/curve_rows.h"

namespace drdm::DRDM_KERNELS {
namespace {

struct WholeRows {
  template <size_t... I>
  static DRDM_INLINE Floats gather(const float* p, int64_t stride, std::index_sequence<I...>) {
    return Floats{p[I * stride]...};
  }
  DRDM_INLINE Floats read(const float* p, int64_t stride) const {
    return gather(p, stride, LaneIndices{});
  }
  DRDM_INLINE void write(float* p, int64_t stride, Floats x) const {
    DRDM_UNROLL
    for (int k = 0; k < kLanes; ++k) p[k * stride] = x[k];
  }
};

struct LastRows {
  int64_t count;
  DRDM_INLINE Floats read(const float* p, int64_t stride) const {
    Floats x{};
    for (int k = 0; k < count; ++k) x[k] = p[k * stride];
    return x;
  }
  DRDM_INLINE void write(float* p, int64_t stride, Floats x) const {
    for (int k = 0; k < count; ++k) p[k * stride] = x[k];
  }
};

constexpr int64_t kStrip = 16;  // columns of one task's moments: a cache line

}  // namespace

void curves(const Curves& shared, int threads) {
  const bool many = shared.rows * (shared.cols + shared.pairs) > kParallelGrain;
  parallel_for((shared.rows + kLanes - 1) / kLanes, many ? threads : 1, [&](int64_t task) {
    const Curves c = shared;  // The stores cannot alias a copy.
    const int64_t row = task * kLanes;
    if (row + kLanes <= c.rows) {
      any_curve_rows<Floats>(c, WholeRows{}, row);
    } else {
      any_curve_rows<Floats>(c, LastRows{c.rows - row}, row);
    }
  });
}

void curve_moments(const Moments& m, int threads) {
  const int64_t strips = (m.cols + kStrip - 1) / kStrip;
  const int64_t blocks = (m.rows + kMomentRows - 1) / kMomentRows;
  parallel_for(blocks * strips, m.rows * m.cols > kParallelGrain ? threads : 1, [&](int64_t task) {
    const int64_t block = task / strips, first = task % strips * kStrip;
    const int64_t end = (block + 1) * kMomentRows < m.rows ? (block + 1) * kMomentRows : m.rows;
    for (int64_t col = first; col < first + kStrip && col < m.cols; ++col) {
      Floats sums[kMoments] = {};
      int64_t row = block * kMomentRows;
      for (; row + kLanes <= end; row += kLanes) add_moments(m, WholeRows{}, row, col, sums);
      if (row < end) add_moments(m, LastRows{end - row}, row, col, sums);
      float* out = m.out + (block * m.cols + col) * kMoments;
      for (int k = 0; k < kMoments; ++k) out[k] = sum_lanes(sums[k]);
    }
  });
}

}  // namespace drdm::DRDM_KERNELS
