// V(y) = sum_j c_j K(y_j, y_{j+1}), K(a, b) = sin(a + cos b + b cos a), y = x + shift, with cyclic
// indices: the manufactured solution of the QLP and elliptic problems, and its derivatives.
#pragma once

#include "launch.h"
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

// c_j K and its first and second derivatives in a = y_j and b = y_{j+1}.
template <class V>
struct Link {
  V a, b;
  SinCos<V> of_a, of_b;
  V k, ka, kb, kaa, kab, kbb;
};

struct RidgeOp : RowOp {
  enum { kX, kShift, kWeight };
  static constexpr Operand kOperands[] = {
      {"x", Shape::kFull}, {"shift", Shape::kPerRow}, {"weight", Shape::kPerColumn}};
  static constexpr bool kAngles = true;

  template <class V, class At>
  static DRDM_INLINE Link<V> link(const At& at) {
    using T = typename At::T;
    const V a = at.full(kX) + at.per_row(kShift), b = at.next(kX) + at.per_row(kShift);
    const auto of_a = at.angle(0), of_b = at.angle(1);
    const auto of_phase = sin_cos(a + of_b.cos + b * of_a.cos);
    const V s = of_phase.sin * at.per_column(kWeight), c = of_phase.cos * at.per_column(kWeight);
    const V pa = V{} + T(1) - b * of_a.sin, pb = of_a.cos - of_b.sin;
    return {a,
            b,
            of_a,
            of_b,
            s,
            c * pa,
            c * pb,
            V{} - (s * pa * pa + c * b * of_a.cos),
            V{} - (s * pa * pb + c * of_a.sin),
            V{} - (s * pb * pb + c * of_b.cos)};
  }
};

struct RidgeValue : RidgeOp {
  static constexpr const char* kName = "ridge_value";
  static constexpr int kSums = 1;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    terms[0] = link<V>(at).k;
  }
};

// Each term's derivatives in its own coordinate and in the next, times the row's `gain`.
struct RidgeSlopes : RidgeOp {
  static constexpr const char* kName = "ridge_slopes";
  enum { kGain = kWeight + 1, kOwn, kNext };
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},           {"shift", Shape::kPerRow},
                                          {"weight", Shape::kPerColumn}, {"gain", Shape::kPerRow},
                                          {"own", Shape::kFull},         {"next", Shape::kFull}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    const Link<V> l = link<V>(at);
    at.store(kOwn, l.ka * at.per_row(kGain));
    at.store(kNext, l.kb * at.per_row(kGain));
  }
};

// V, 1.grad V, the Laplacian of V, y.grad V and |y|^2.
struct RidgeTerms : RidgeOp {
  static constexpr const char* kName = "ridge_terms";
  static constexpr int kSums = 5;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const Link<V> l = link<V>(at);
    terms[0] = l.k;
    terms[1] = l.ka + l.kb;
    terms[2] = l.kaa + l.kbb;
    terms[3] = l.a * l.ka + l.b * l.kb;
    terms[4] = l.a * l.a;
  }
};

// For QLP-2b, with p = cos x and H the Hessian of V:
// V, 1.grad V, p'Hp, p'H1, 1'H1, sum sin x and sum sin^2 x.
struct RidgeDenseTerms : RidgeOp {
  static constexpr const char* kName = "ridge_dense_terms";
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},
                                          {"shift", Shape::kPerRow},
                                          {"weight", Shape::kPerColumn},
                                          {"sin_shift", Shape::kPerRow},
                                          {"cos_shift", Shape::kPerRow}};
  static constexpr int kSums = 7;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    const Link<V> l = link<V>(at);
    const auto s = at.per_row(3), c = at.per_row(4);
    const V pa = l.of_a.cos * c + l.of_a.sin * s, pb = l.of_b.cos * c + l.of_b.sin * s;
    const V sine = l.of_a.sin * c - l.of_a.cos * s;
    const V first = l.kaa * pa + l.kab * pb, second = l.kab * pa + l.kbb * pb;
    terms[0] = l.k;
    terms[1] = l.ka + l.kb;
    terms[2] = first * pa + second * pb;
    terms[3] = first + second;
    terms[4] = l.kaa + l.kab + l.kab + l.kbb;
    terms[5] = sine;
    terms[6] = sine * sine;
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
