// Drifts, diffusions and terminal functions of the built-in problems.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

// out = gain tanh(10 x)
struct TanhDrift : RowOp {
  static constexpr const char* kName = "tanh_drift";
  static constexpr Operand kOperands[] = {
      {"x", Shape::kFull}, {"gain", Shape::kPerRow}, {"out", Shape::kFull}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    at.store(2, hyperbolic_tangent(at.full(0) * typename At::T(10)) * at.per_row(1));
  }
};

// out_j = sin(x_{j+1} + shift + phase_j) + gain u_j, with cyclic indices
struct SineDrift : RowOp {
  static constexpr const char* kName = "sine_drift";
  enum { kX, kShift, kPhase, kControl, kGain, kOut };
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},          {"shift", Shape::kPerRow},
                                          {"phase", Shape::kPerColumn}, {"u", Shape::kBroadcast},
                                          {"gain", Shape::kPerRow},     {"out", Shape::kFull}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    const V angle = at.next(kX) + at.per_row(kShift) + at.per_column(kPhase);
    at.store(kOut, sin_cos(angle).sin + at.broadcast(kControl) * at.per_row(kGain));
  }
};

// out = gain cos x + offset
struct CosineField : RowOp {
  static constexpr const char* kName = "cosine_field";
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},
                                          {"gain", Shape::kPerRow},
                                          {"offset", Shape::kPerRow},
                                          {"out", Shape::kFull}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    at.store(3, sin_cos(at.full(0)).cos * at.per_row(1) + at.per_row(2));
  }
};

// sum xi and sum xi sin x
struct SineMoments : RowOp {
  static constexpr const char* kName = "sine_moments";
  static constexpr Operand kOperands[] = {{"x", Shape::kFull}, {"xi", Shape::kFull}};
  static constexpr int kSums = 2;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    terms[0] = at.full(1);
    terms[1] = terms[0] * sin_cos(at.full(0)).sin;
  }
};

// An op that sums one function of x over the row.
struct RowSumOp : RowOp {
  static constexpr Operand kOperands[] = {{"x", Shape::kFull}};
  static constexpr int kSums = 1;
};

// sum x^2
struct SquareSum : RowSumOp {
  static constexpr const char* kName = "square_sum";

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const V x = at.full(0);
    terms[0] = x * x;
  }
};

// sum tanh x + cos 10x
struct TanhCosineSum : RowSumOp {
  static constexpr const char* kName = "tanh_cosine_sum";

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const V x = at.full(0);
    terms[0] = hyperbolic_tangent(x) + sin_cos(x * typename At::T(10)).cos;
  }
};

// sum x^2 + sin(10x) / 2
struct SquareSineSum : RowSumOp {
  static constexpr const char* kName = "square_sine_sum";

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    using T = typename At::T;
    const V x = at.full(0);
    terms[0] = x * x + sin_cos(x * T(10)).sin * T(0.5);
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
