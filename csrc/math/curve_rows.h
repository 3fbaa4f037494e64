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

// One column's curves. They are added to the `sums`, or with kSlopes their slope is stored, with
// the `sums` as their weights.
template <class V, int kSums, bool kSlopes, class Rows>
DRDM_INLINE void curves_at(const Curves& c, const Rows& rows, int64_t row, int64_t col, V* sums) {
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

// One pair's surface: its value, or with kSlopes its slope along each of its two columns.
template <class V>
struct Surface {
  V value, slopes[2];
};

template <class V, bool kSlopes, class Rows>
DRDM_INLINE Surface<V> surface_at(const Curves& c, const Rows& rows, int64_t row, int64_t pair) {
  Chebyshev<V> a = basis_at<V>(c, rows, row, column_of(c, 2 * pair));
  Chebyshev<V> b = basis_at<V>(c, rows, row, column_of(c, 2 * pair + 1));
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
  return {along_a, {along_a * a.stretch, along_b * b.stretch}};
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
