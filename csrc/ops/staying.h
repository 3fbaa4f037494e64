// Roughly the chance that a path stays in a box, for each of five durations: the product over the
// faces of erf(gap * rate * pace / sqrt(duration)). drdm_fast/ops/staying.py defines it.
//
// If scalar(0) is 1, only the nearer of two opposite faces counts.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

struct StayingOp : RowOp {
  static constexpr int kDurations = 5, kTableRows = 4;
  enum { kX, kFaces, kPace };
  enum { kLow, kHigh, kLowRate, kHighRate };

  static DRDM_INLINE double sharpness(int k) {
    return k == 0 ? 4 : k == 1 ? 2 : k == 2 ? 1.4142135623730951 : k == 3 ? 1 : 0.5773502691896258;
  }

  // The scaled gap to a face, and its derivative in x.
  template <class V>
  struct Gap {
    V size, slope;
  };

  // A point on the edge counts as just inside, so that the logarithm there has a slope.
  template <class V, class At>
  static DRDM_INLINE Gap<V> gap(const At& at, bool high) {
    const V rate =
        at.table(kFaces, kLowRate + high) * (high ? -at.per_row(kPace) : at.per_row(kPace));
    return {(at.full(kX) - at.table(kFaces, kLow + high)) * rate + 1e-18f, rate};
  }

  // Midway between the two, it has no slope.
  template <class V>
  static DRDM_INLINE Gap<V> nearer(const Gap<V>& low, const Gap<V>& high) {
    const V lead = low.size - high.size;
    const V otherwise = if_negative(V{} - lead, high.slope, (low.slope + high.slope) * 0.5f);
    return {if_negative(lead, low.size, high.size), if_negative(lead, low.slope, otherwise)};
  }
};

// The sums are the logarithms of the chances' sizes, and the number of factors that are negative.
struct LogStaying : StayingOp {
  static constexpr const char* kName = "log_staying";
  static constexpr int kSums = kDurations + 1;
  static constexpr Operand kOperands[] = {
      {"x", Shape::kFull}, {"faces", Shape::kTable}, {"pace", Shape::kPerRow}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    using T = typename At::T;
    const bool both = at.scalar(0) == 0;
    const Gap<V> low = gap<V>(at, false), high = gap<V>(at, true);
    const V first = both ? low.size : nearer(low, high).size;
    DRDM_UNROLL
    for (int k = 0; k < kDurations; ++k) {
      V factor = error_function(first * T(sharpness(k)));
      if (both) factor = factor * error_function(high.size * T(sharpness(k)));
      terms[k] = logarithm(magnitude(factor));
      if (k == 0) terms[kDurations] = if_negative(factor, V{} + 1.f, V{});
    }
  }
};

// The logarithms' Jacobian in x. It writes the product with the rows' five weights to `out`, or
// sums that with `along`.
struct StayingSlopes : StayingOp {
  static constexpr const char* kName = "staying_slopes";
  static constexpr int kSums = kDurations;
  enum { kAlong = kPace + 1, kOut, kWeights };
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},
                                          {"faces", Shape::kTable},
                                          {"pace", Shape::kPerRow},
                                          {"along", Shape::kFull, true},
                                          {"out", Shape::kFull, true},
                                          {"weight_0", Shape::kPerRow, true},
                                          {"weight_1", Shape::kPerRow, true},
                                          {"weight_2", Shape::kPerRow, true},
                                          {"weight_3", Shape::kPerRow, true},
                                          {"weight_4", Shape::kPerRow, true}};

  template <class V, class T>
  static DRDM_INLINE V log_slope(const Gap<V>& face, T sharp) {
    const V z = face.size * sharp;
    // The floor keeps products with it clear of the subnormal numbers, which are slow.
    const V bell = exponential(larger(V{} - z * z, V{} - 40.f));
    return face.slope * bell * (sharp * T(1.1283791670955126)) / error_function(z);
  }

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    using T = typename At::T;
    const bool both = at.scalar(0) == 0;
    const Gap<V> low = gap<V>(at, false), high = gap<V>(at, true);
    const Gap<V> first = both ? low : nearer(low, high);
    V total{};
    DRDM_UNROLL
    for (int k = 0; k < kDurations; ++k) {
      V slope = log_slope(first, T(sharpness(k)));
      if (both) slope = slope + log_slope(high, T(sharpness(k)));
      terms[k] = at.has(kAlong) ? slope * at.full(kAlong) : V{};
      if (at.has(kOut)) total = total + slope * at.per_row(kWeights + k);
    }
    if (at.has(kOut)) at.store(kOut, total);
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
