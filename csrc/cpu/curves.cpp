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

template <int kSums, bool kSlopes, class Rows>
DRDM_INLINE void curve_rows(const Curves& c, const Rows& rows, int64_t row) {
  Floats sums[kSums] = {};
  DRDM_UNROLL
  for (int j = 0; kSlopes && j < kSums; ++j) sums[j] = rows.read(c.values + row * kSums + j, kSums);
  for (int64_t col = 0; col < c.cols; ++col) {
    curves_at<Floats, kSums, kSlopes>(c, rows, row, col, sums);
  }
  for (int64_t pair = 0; pair < c.pairs; ++pair) {
    const Surface<Floats> surface = surface_at<Floats, kSlopes>(c, rows, row, pair);
    if constexpr (kSlopes) {
      DRDM_UNROLL
      for (int side = 0; side < 2; ++side) {
        float* p = c.slopes + row * c.cols + column_of(c, 2 * pair + side);
        rows.write(p, c.cols, rows.read(p, c.cols) + surface.slopes[side] * sums[0]);
      }
    } else {
      sums[0] += surface.value;
    }
  }
  DRDM_UNROLL
  for (int j = 0; !kSlopes && j < kSums; ++j) {
    rows.write(c.values + row * kSums + j, kSums, sums[j]);
  }
}

template <class Rows>
DRDM_INLINE void any_curve_rows(const Curves& c, const Rows& rows, int64_t row) {
  if (c.sums == 1) {
    c.slopes ? curve_rows<1, true>(c, rows, row) : curve_rows<1, false>(c, rows, row);
  } else {
    c.slopes ? curve_rows<2, true>(c, rows, row) : curve_rows<2, false>(c, rows, row);
  }
}

constexpr int64_t kStrip = 16;  // columns of one task's moments: a cache line

}  // namespace

void curves(const Curves& shared, int threads) {
  const bool many = shared.rows * (shared.cols + shared.pairs) > kParallelGrain;
  parallel_for((shared.rows + kLanes - 1) / kLanes, many ? threads : 1, [&](int64_t task) {
    const Curves c = shared;  // The stores cannot alias a copy.
    const int64_t row = task * kLanes;
    if (row + kLanes <= c.rows) {
      any_curve_rows(c, WholeRows{}, row);
    } else {
      any_curve_rows(c, LastRows{c.rows - row}, row);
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
