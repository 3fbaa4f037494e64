// The test network after its matrix product z = W2 x: rho = sin(scale (z + W1 t + b)).
// Even and odd points form the two half-batches.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

// Rows are test functions and columns are points, so that sum_points rho R is a row sum.
// `even` and `odd` hold R on their own half and 0 on the other.
struct SineForward {
  static constexpr const char* kName = "sine_forward";
  enum { kZ, kScale, kTimeWeight, kBias, kTime, kEven, kOdd };
  static constexpr Operand kOperands[] = {
      {"z", Shape::kFull},       {"scale", Shape::kPerRow}, {"time_weight", Shape::kPerRow},
      {"bias", Shape::kPerRow},  {"t", Shape::kPerColumn},  {"even", Shape::kPerColumn},
      {"odd", Shape::kPerColumn}};
  static constexpr int kSums = 2;
  static constexpr bool kNoise = false;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const V y = at.per_column(kTime) * at.per_row(kTimeWeight) + at.full(kZ) + at.per_row(kBias);
    const V rho = sin_cos(y * at.per_row(kScale)).sin;
    terms[0] = rho * at.per_column(kEven);
    terms[1] = rho * at.per_column(kOdd);
  }
};

// Rows are points and columns are test functions. The row sum is the gradient for R, and
// `grad_z`, which may be z itself, receives the gradient for z.
struct SineBackward {
  static constexpr const char* kName = "sine_backward";
  enum { kZ, kScale, kTimeWeight, kBias, kTime, kResidual, kGrad, kGradZ };
  static constexpr Operand kOperands[] = {{"z", Shape::kFull},
                                          {"scale", Shape::kPerColumn},
                                          {"time_weight", Shape::kPerColumn},
                                          {"bias", Shape::kPerColumn},
                                          {"t", Shape::kPerRow},
                                          {"residual", Shape::kPerRow},
                                          {"grad", Shape::kAlternating},
                                          {"grad_z", Shape::kFull, true}};
  static constexpr int kSums = 1;
  static constexpr bool kNoise = false;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const V y = at.per_column(kTimeWeight) * at.per_row(kTime) + at.full(kZ) + at.per_column(kBias);
    const V scale = at.per_column(kScale), grad = at.alternating(kGrad);
    const auto rho = sin_cos(y * scale);
    terms[0] = rho.sin * grad;
    if (at.has(kGradZ)) at.store(kGradZ, rho.cos * scale * grad * at.per_row(kResidual));
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
