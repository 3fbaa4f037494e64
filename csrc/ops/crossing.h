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

}  // namespace DRDM_TARGET
}  // namespace drdm
