// The test network after its matrix product z = W2 x: rho = sin(scale (z + W1 t + b)).
// Even and odd points form the two half-batches.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

// Rows are test functions and columns are points, so that sum_points rho R is a row sum.
// `even` and `odd` hold R on their own half and 0 on the other.
struct SineOp : RowOp {
  enum { kZ, kScale, kTimeWeight, kBias, kTime, kEven, kOdd, kGradEven, kGradOdd, kRho, kGradZ };
  static constexpr int kSums = 2;

  template <class At>
  static DRDM_INLINE auto wave(const At& at) {
    const auto y = at.per_column(kTime) * at.per_row(kTimeWeight) + at.full(kZ) + at.per_row(kBias);
    return sin_cos(y * at.per_row(kScale));
  }
};

struct SineForward : SineOp {
  static constexpr const char* kName = "sine_forward";
  static constexpr Operand kOperands[] = {
      {"z", Shape::kFull},       {"scale", Shape::kPerRow}, {"time_weight", Shape::kPerRow},
      {"bias", Shape::kPerRow},  {"t", Shape::kPerColumn},  {"even", Shape::kPerColumn},
      {"odd", Shape::kPerColumn}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const V rho = wave(at).sin;
    terms[0] = rho * at.per_column(kEven);
    terms[1] = rho * at.per_column(kOdd);
  }
};

// Writes rho, from which the caller gets the gradient for R. With `grad_z` it writes the gradient
// for z there, and the row sums are the gradients for W1 and b.
struct SineBackward : SineOp {
  static constexpr const char* kName = "sine_backward";
  static constexpr Operand kOperands[] = {
      {"z", Shape::kFull},        {"scale", Shape::kPerRow},     {"time_weight", Shape::kPerRow},
      {"bias", Shape::kPerRow},   {"t", Shape::kPerColumn},      {"even", Shape::kPerColumn},
      {"odd", Shape::kPerColumn}, {"grad_even", Shape::kPerRow}, {"grad_odd", Shape::kPerRow},
      {"rho", Shape::kFull},      {"grad_z", Shape::kFull, true}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const auto rho = wave(at);
    at.store(kRho, rho.sin);
    terms[0] = terms[1] = V{};
    if (!at.has(kGradZ)) return;
    const V grad =
        at.per_column(kEven) * at.per_row(kGradEven) + at.per_column(kOdd) * at.per_row(kGradOdd);
    terms[1] = rho.cos * at.per_row(kScale) * grad;
    terms[0] = terms[1] * at.per_column(kTime);
    at.store(kGradZ, terms[1]);
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
