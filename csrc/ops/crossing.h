// Whether a step's Brownian bridge touches the faces of a box.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

// The sums are the logarithm of the chance of touching no face, the faces' chances of being
// touched, those times the share of the step that passes first, and how far outside the end is.
struct BoxCrossing : RowOp {
  static constexpr const char* kName = "box_crossing";
  static constexpr int kSums = 4;
  static constexpr float kMills = 2.546875f;  // 8 / pi, in few enough bits for any type
  enum { kEnd, kStart, kVariance, kLow, kHigh };
  static constexpr Operand kOperands[] = {{"end", Shape::kFull},
                                          {"start", Shape::kFull},
                                          {"variance", Shape::kBroadcast},
                                          {"low", Shape::kPerColumn},
                                          {"high", Shape::kPerColumn}};

  // a and b are the distances of the step's start and end. Returns 1 - exp(-2ab / variance).
  template <class V>
  static DRDM_INLINE V face(const V& a, const V& b, const V& variance, V* terms) {
    const V depth = magnitude(b), before = magnitude(a), reach = before + depth;
    const V t = hyperbolic_tangent(before * (depth + b) * 0.5f / variance);
    const V touched = (V{} + 1.f - t) / (t + 1.f);
    terms[1] = terms[1] + touched;
    terms[2] = terms[2] +
               touched * before * 2.f / (reach + square_root(reach * reach + variance * kMills));
    terms[3] = terms[3] + (depth - b);
    return V{} + 1.f - touched;
  }

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const V start = at.full(kStart), end = at.full(kEnd),
            variance = at.broadcast(kVariance) + 1e-20f;
    const V low = at.per_column(kLow), high = at.per_column(kHigh);
    terms[1] = terms[2] = terms[3] = V{};
    const V below = face(start - low, end - low, variance, terms);
    terms[0] = logarithm(below * face(high - start, high - end, variance, terms) + 1e-30f);
  }
};

// The gradient of BoxCrossing in the step's end if scalar(0) is 1, and in its start if that is 0.
struct BoxCrossingBackward : RowOp {
  static constexpr const char* kName = "box_crossing_backward";
  enum { kEnd, kStart, kVariance, kLow, kHigh, kOfLog, kOfChances, kOfShares, kOfOutside, kOut };
  static constexpr Operand kOperands[] = {
      {"end", Shape::kFull},           {"start", Shape::kFull},
      {"variance", Shape::kBroadcast}, {"low", Shape::kPerColumn},
      {"high", Shape::kPerColumn},     {"of_log", Shape::kPerRow},
      {"of_chances", Shape::kPerRow},  {"of_shares", Shape::kPerRow},
      {"of_outside", Shape::kPerRow},  {"out", Shape::kFull}};

  // In the distance a of the start, or in that of the end, b.
  template <class At, class V>
  static DRDM_INLINE V face(const At& at, const V& a, const V& b, const V& variance) {
    const V depth = magnitude(b), before = magnitude(a), reach = before + depth;
    const V t = hyperbolic_tangent(before * (depth + b) * 0.5f / variance);
    const V touched = (V{} + 1.f - t) / (t + 1.f);
    const V root = square_root(reach * reach + variance * BoxCrossing::kMills);
    const V per_before = (V{} + 2.f) / (reach + root), share = before * per_before;
    // Where the face is sure to be touched, the logarithm is at its floor.
    const V of_log = if_negative(t - 1e-30f, V{}, (t + 1.f) * at.per_row(kOfLog) / (t + t));
    const V of_touched = share * at.per_row(kOfShares) + at.per_row(kOfChances) - of_log;
    const V of_product = V{} - touched * of_touched / variance;
    const V of_share = touched * at.per_row(kOfShares), of_reach = V{} - of_share * share / root;
    if (at.scalar(0) != 0) {
      const V outside = V{} - of_reach - 2 * at.per_row(kOfOutside);
      return if_negative(b, outside, of_reach + of_product * before * 2.f);
    }
    const V of_before = of_product * (depth + b) + of_share * per_before + of_reach;
    return if_negative(a, V{} - of_before, of_before);
  }

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    const V start = at.full(kStart), end = at.full(kEnd);
    const V variance = at.broadcast(kVariance) + 1e-20f;
    const V low = at.per_column(kLow), high = at.per_column(kHigh);
    at.store(kOut, face(at, start - low, end - low, variance) -
                       face(at, high - start, high - end, variance));
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
