// What the kernels of curves.h do for one group of rows. `rows.read(p, stride)` gives the V whose
// first number is at p, and `rows.write` stores one.
#pragma once

#include "curves.h"
#include "ops/features.h"

namespace drdm {
inline namespace DRDM_TARGET {

template <class V, class Rows>
DRDM_INLINE Chebyshev<V> basis_at(const Curves& c, const Rows& rows, int64_t row, int64_t col) {
  return {rows.read(c.x + row * c.cols + col, c.cols), V{} + c.center[col],
          V{} + c.inverse_scale[col]};
}

// A damaged file must not lead outside the row.
DRDM_INLINE int64_t column_of(const Curves& c, int64_t entry) {
  return c.columns[entry] >= 0 && c.columns[entry] < c.cols ? int64_t(c.columns[entry]) : 0;
}

template <class V, int kSums, bool kSlopes, class Rows>
DRDM_INLINE void curve_rows(const Curves& c, const Rows& rows, int64_t row) {
  V sums[kSums] = {};
  DRDM_UNROLL
  for (int j = 0; kSlopes && j < kSums; ++j) sums[j] = rows.read(c.values + row * kSums + j, kSums);
  for (int64_t col = 0; col < c.cols; ++col) {
    Chebyshev<V> basis = basis_at<V>(c, rows, row, col);
    V parts[kSums] = {};
    DRDM_UNROLL
    for (int k = 0; k < kCurveTerms; ++k, basis.raise()) {
      DRDM_UNROLL
      for (int j = 0; j < kSums; ++j) {
        const float coefficient = c.curves[(col * kSums + j) * kCurveTerms + k];
        parts[j] += kSlopes ? basis.second * (coefficient * float(k)) : basis.value * coefficient;
      }
    }
    V slope{};
    DRDM_UNROLL
    for (int j = 0; j < kSums; ++j) kSlopes ? slope += parts[j] * sums[j] : sums[j] += parts[j];
    if (kSlopes) rows.write(c.slopes + row * c.cols + col, c.cols, slope * basis.stretch);
  }
  for (int64_t pair = 0; pair < c.pairs; ++pair) {
    const int64_t first = column_of(c, 2 * pair), second = column_of(c, 2 * pair + 1);
    Chebyshev<V> a = basis_at<V>(c, rows, row, first), b = basis_at<V>(c, rows, row, second);
    V values[kSurfaceTerms], rates[kSurfaceTerms], along_a{}, along_b{};
    DRDM_UNROLL
    for (int k = 0; k < kSurfaceTerms; ++k, b.raise()) values[k] = b.value, rates[k] = b.slope(k);
    DRDM_UNROLL
    for (int i = 0; i < kSurfaceTerms; ++i, a.raise()) {
      const float* coefficients = c.surfaces + (pair * kSurfaceTerms + i) * kSurfaceTerms;
      V curve{}, rate{};
      DRDM_UNROLL
      for (int k = 0; k < kSurfaceTerms; ++k) {
        curve += values[k] * coefficients[k], rate += rates[k] * coefficients[k];
      }
      along_a += curve * (kSlopes ? a.slope(i) : a.value), along_b += rate * a.value;
    }
    if (kSlopes) {
      float* p = c.slopes + row * c.cols + first;
      rows.write(p, c.cols, rows.read(p, c.cols) + along_a * a.stretch * sums[0]);
      p += second - first;
      rows.write(p, c.cols, rows.read(p, c.cols) + along_b * b.stretch * sums[0]);
    } else {
      sums[0] += along_a;
    }
  }
  DRDM_UNROLL
  for (int j = 0; !kSlopes && j < kSums; ++j)
    rows.write(c.values + row * kSums + j, kSums, sums[j]);
}

template <class V, class Rows>
DRDM_INLINE void any_curve_rows(const Curves& c, const Rows& rows, int64_t row) {
  if (c.sums == 1) {
    c.slopes ? curve_rows<V, 1, true>(c, rows, row) : curve_rows<V, 1, false>(c, rows, row);
  } else {
    c.slopes ? curve_rows<V, 2, true>(c, rows, row) : curve_rows<V, 2, false>(c, rows, row);
  }
}

// Adds these rows' part of one column's moments. Rows beyond the last are read as 0.
template <class V, class Rows>
DRDM_INLINE void add_moments(const Moments& m, const Rows& rows, int64_t row, int64_t col,
                             V* sums) {
  const V y = (rows.read(m.x + row * m.cols + col, m.cols) - m.center[col]) * m.inverse_scale[col];
  const V shrink = (V{} + 1.f) / square_root(y * y + 1.f), twice = y * shrink * 2.f;
  const V weight = rows.read(m.weights + row, 1) * shrink * shrink * shrink;
  const V square = weight * weight,
          right = weight * rows.read(m.slopes + row * m.cols + col, m.cols);
  V before{}, term = V{} + 1.f;
#ifdef __CUDACC__
#pragma unroll
#else
#pragma GCC unroll 32
#endif
  for (int k = 0; k < kSquares; ++k) {
    sums[k] += square * term;
    if (kSquares + k < kMoments) sums[kSquares + k] += right * term;
    const V next = twice * term - before;
    before = term, term = next;
  }
}

}  // namespace DRDM_TARGET
}  // namespace drdm
