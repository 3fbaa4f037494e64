// Adam's moments and direction in one pass. With share = 1 it is RMSProp.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

// `grad` receives mean / (sqrt(square) + epsilon).
struct AdamDirection {
  static constexpr const char* kName = "adam_direction";
  enum { kGrad, kMean, kSquare, kMeanShare, kSquareShare, kEpsilon };
  static constexpr Operand kOperands[] = {
      {"grad", Shape::kFull},           {"mean", Shape::kFull},
      {"square", Shape::kFull},         {"mean_share", Shape::kPerRow},
      {"square_share", Shape::kPerRow}, {"epsilon", Shape::kPerRow}};
  static constexpr int kSums = 0;
  static constexpr bool kNoise = false;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    const V grad = at.full(kGrad);
    const auto a = at.per_row(kMeanShare), b = at.per_row(kSquareShare);
    const V mean = at.full(kMean) * (1 - a) + grad * a;
    const V square = at.full(kSquare) * (1 - b) + grad * grad * b;
    at.store(kMean, mean);
    at.store(kSquare, square);
    at.store(kGrad, mean / (square_root(square) + at.per_row(kEpsilon)));
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
