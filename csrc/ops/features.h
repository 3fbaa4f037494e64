// Features that see every coordinate, at a cost linear in their number.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

// Chebyshev polynomials of s = y / sqrt(1 + y^2) with y = (x - center) * inverse_scale.
template <class V>
struct Chebyshev {
  V twice, stretch;                            // 2s and ds/dx
  V value, previous, second, second_previous;  // T(k), T(k - 1), U(k - 1), U(k - 2)

  DRDM_INLINE Chebyshev(const V& x, const V& center, const V& inverse_scale) {
    const V y = (x - center) * inverse_scale, one = V{} + 1.f;
    const V shrink = one / square_root(y * y + 1.f);
    previous = y * shrink;
    twice = previous + previous;
    stretch = inverse_scale * shrink * shrink * shrink;
    value = one, second = V{}, second_previous = V{} - 1.f;
  }
  DRDM_INLINE V slope(int k) const { return second * float(k); }  // in s
  DRDM_INLINE void raise() {
    const V next = twice * value - previous, next_second = twice * second - second_previous;
    previous = value, value = next, second_previous = second, second = next_second;
  }
};

// Each column has a coefficient for each polynomial, which is a cubic in the row's `clock`.
constexpr int kClockTerms = 4;

template <class At>
DRDM_INLINE auto coefficient(const At& at, int table, int clock, int k) {
  auto sum = at.table(table, kClockTerms * k + kClockTerms - 1);
  DRDM_UNROLL
  for (int m = kClockTerms - 2; m >= 0; --m) {
    sum = sum * at.per_row(clock) + at.table(table, kClockTerms * k + m);
  }
  return sum;
}

// The sum of one curve for each column, and optionally its gradient.
struct CurveSum : RowOp {
  static constexpr const char* kName = "curve_sum";
  static constexpr int kTerms = 12, kTableRows = kTerms * kClockTerms, kSums = 1;
  enum { kX, kCenter, kInverse, kClock, kTable, kSlope };
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},
                                          {"center", Shape::kPerColumn},
                                          {"inverse_scale", Shape::kPerColumn},
                                          {"clock", Shape::kPerRow},
                                          {"table", Shape::kTable},
                                          {"slope", Shape::kFull, true}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    Chebyshev<V> basis(at.full(kX), at.per_column(kCenter), at.per_column(kInverse));
    V value{}, slope{};
    DRDM_ROLLED
    for (int k = 0; k < kTerms; ++k, basis.raise()) {
      const V c = coefficient(at, kTable, kClock, k);
      value = value + c * basis.value;
      slope = slope + c * basis.slope(k);
    }
    terms[0] = value;
    if (at.has(kSlope)) at.store(kSlope, slope * basis.stretch);
  }
};

// The sum of one surface for each pair of columns (a, b), and optionally its gradients.
struct SurfaceSum : RowOp {
  static constexpr const char* kName = "surface_sum";
  static constexpr int kTerms = 8, kTableRows = kTerms * kTerms * kClockTerms, kSums = 1;
  enum { kA, kCenterA, kInverseA, kB, kCenterB, kInverseB, kClock, kTable, kSlopeA, kSlopeB };
  static constexpr Operand kOperands[] = {{"a", Shape::kFull},
                                          {"center_a", Shape::kPerColumn},
                                          {"inverse_a", Shape::kPerColumn},
                                          {"b", Shape::kFull},
                                          {"center_b", Shape::kPerColumn},
                                          {"inverse_b", Shape::kPerColumn},
                                          {"clock", Shape::kPerRow},
                                          {"table", Shape::kTable},
                                          {"slope_a", Shape::kFull, true},
                                          {"slope_b", Shape::kFull, true}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    Chebyshev<V> a(at.full(kA), at.per_column(kCenterA), at.per_column(kInverseA));
    const Chebyshev<V> first(at.full(kB), at.per_column(kCenterB), at.per_column(kInverseB));
    V value{}, slope_a{}, slope_b{};
    DRDM_ROLLED
    for (int i = 0; i < kTerms; ++i, a.raise()) {
      Chebyshev<V> b = first;
      V curve{}, slope{};
      DRDM_ROLLED
      for (int k = 0; k < kTerms; ++k, b.raise()) {
        const V c = coefficient(at, kTable, kClock, kTerms * i + k);
        curve = curve + c * b.value;
        slope = slope + c * b.slope(k);
      }
      value = value + curve * a.value;
      slope_a = slope_a + curve * a.slope(i);
      slope_b = slope_b + slope * a.value;
    }
    terms[0] = value;
    if (at.has(kSlopeA)) at.store(kSlopeA, slope_a * a.stretch);
    if (at.has(kSlopeB)) at.store(kSlopeB, slope_b * first.stretch);
  }
};

// Sums of q^4, q^8, ..., q^64 for q = exp(asinh y) / top, from which soft maxima follow. With
// `slope`, it also writes the sum over the powers of weight * q^k * d(log q)/dx there.
struct PowerSums : RowOp {
  static constexpr const char* kName = "power_sums";
  static constexpr int kSums = 5;
  enum { kX, kCenter, kInverse, kTop, kSlope, kWeights };
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},
                                          {"center", Shape::kPerRow},
                                          {"inverse_scale", Shape::kPerRow},
                                          {"top", Shape::kPerRow},
                                          {"slope", Shape::kFull, true},
                                          {"weight_4", Shape::kPerRow, true},
                                          {"weight_8", Shape::kPerRow, true},
                                          {"weight_16", Shape::kPerRow, true},
                                          {"weight_32", Shape::kPerRow, true},
                                          {"weight_64", Shape::kPerRow, true}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const V y = (at.full(kX) - at.per_row(kCenter)) * at.per_row(kInverse);
    const V root = square_root(y * y + 1.f), q = (y + root) * (1 / at.per_row(kTop));
    V power = q * q, slope{};
    DRDM_UNROLL
    for (int k = 0; k < kSums; ++k) {
      terms[k] = power = power * power + 1e-18f;  // Subnormal numbers would be slow.
      if (at.has(kWeights + k)) slope = slope + power * at.per_row(kWeights + k);
    }
    if (at.has(kSlope)) at.store(kSlope, slope * at.per_row(kInverse) / root);
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
