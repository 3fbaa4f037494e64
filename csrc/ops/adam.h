// Adam in one pass over the parameters. With a share of 1 in the mean it is RMSProp.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

struct AdamOp : RowOp {
  enum { kGrad, kMean, kSquare, kMeanShare, kSquareShare, kEpsilon, kWeights, kGain, kRate };

  // Updates the moments and returns mean / (sqrt(square) + epsilon).
  template <class At, class V>
  static DRDM_INLINE V direction(const At& at, const V& grad) {
    const auto a = at.per_row(kMeanShare), b = at.per_row(kSquareShare);
    const V mean = at.full(kMean) * (1 - a) + grad * a;
    const V square = at.full(kSquare) * (1 - b) + grad * grad * b;
    at.store(kMean, mean);
    at.store(kSquare, square);
    return mean / (square_root(square) + at.per_row(kEpsilon));
  }
};

// `grad` receives the direction.
struct AdamDirection : AdamOp {
  static constexpr const char* kName = "adam_direction";
  static constexpr Operand kOperands[] = {
      {"grad", Shape::kFull},           {"mean", Shape::kFull},
      {"square", Shape::kFull},         {"mean_share", Shape::kPerRow},
      {"square_share", Shape::kPerRow}, {"epsilon", Shape::kPerRow}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    at.store(kGrad, direction(at, at.full(kGrad)));
  }
};

// Moves the weights by `rate` times the direction for gain * grad, and clears `grad`.
// A rate of 0 leaves the weights alone even if the gradient is not finite.
struct AdamStep : AdamOp {
  static constexpr const char* kName = "adam_step";
  static constexpr Operand kOperands[] = {
      {"grad", Shape::kFull},         {"mean", Shape::kFull},           {"square", Shape::kFull},
      {"mean_share", Shape::kPerRow}, {"square_share", Shape::kPerRow}, {"epsilon", Shape::kPerRow},
      {"weights", Shape::kFull},      {"gain", Shape::kPerRow},         {"rate", Shape::kPerRow}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    const V move = direction(at, at.full(kGrad) * at.per_row(kGain)) * at.per_row(kRate);
    at.store(kGrad, V{});
    if (at.per_row(kRate) != 0) at.store(kWeights, at.full(kWeights) + move);
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
