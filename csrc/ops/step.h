// The noise, the Euler-Maruyama step and the perturbation. scalar(0) = h, scalar(1) = sqrt(h).
#pragma once

#include "launch.h"
#include "math/scalar.h"

namespace drdm {
inline namespace DRDM_TARGET {

struct Noise : RowOp {
  static constexpr const char* kName = "noise";
  static constexpr Operand kOperands[] = {{"out", Shape::kFull}};
  static constexpr bool kNoise = true;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    at.store(0, at.noise());
  }
};

// plus, minus = x + drift h +- diffusion sqrt(h) xi. Without `minus` this is the Euler step.
// Without noise, xi = 1: `diffusion` is then a product sigma xi that the caller has formed.
template <bool kWithNoise>
struct Perturb : RowOp {
  static constexpr const char* kName = kWithNoise ? "perturb" : "displace";
  enum { kX, kDrift, kDiffusion, kPlus, kMinus };
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},
                                          {"drift", Shape::kBroadcast, true},
                                          {"diffusion", Shape::kBroadcast},
                                          {"plus", Shape::kFull},
                                          {"minus", Shape::kFull, true}};
  static constexpr bool kNoise = kWithNoise;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    V mean = at.full(kX);
    if (at.has(kDrift)) mean = mean + at.broadcast(kDrift) * at.scalar(0);
    V shock = at.broadcast(kDiffusion) * at.scalar(1);
    if constexpr (kNoise) shock = shock * at.noise();
    at.store(kPlus, mean + shock);
    if (at.has(kMinus)) at.store(kMinus, mean - shock);
  }
};

// Platen's step, given the diagonal diffusion at x and at x + drift h +- diffusion sqrt(h).
struct PlatenStep : RowOp {
  static constexpr const char* kName = "platen_step";
  enum { kX, kDrift, kDiffusion, kUp, kDown, kXi, kPlus, kMinus };
  static constexpr Operand kOperands[] = {{"x", Shape::kFull},
                                          {"drift", Shape::kBroadcast, true},
                                          {"diffusion", Shape::kBroadcast},
                                          {"up", Shape::kBroadcast},
                                          {"down", Shape::kBroadcast},
                                          {"xi", Shape::kFull},
                                          {"plus", Shape::kFull},
                                          {"minus", Shape::kFull, true}};

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V*) {
    const V up = at.broadcast(kUp), down = at.broadcast(kDown), xi = at.full(kXi);
    const auto quarter = at.scalar(1) / 4;
    V move = (up - down) * (xi * xi - 1.f) * quarter;
    if (at.has(kDrift)) move = move + at.broadcast(kDrift) * at.scalar(0);
    const V mean = at.full(kX) + move;
    const V shock = (at.broadcast(kDiffusion) * 2.f + up + down) * xi * quarter;
    at.store(kPlus, mean + shock);
    if (at.has(kMinus)) at.store(kMinus, mean - shock);
  }
};

// The gradient of Perturb for the diffusion, elementwise and summed over the row.
struct PerturbBackward : RowOp {
  static constexpr const char* kName = "perturb_backward";
  enum { kPlus, kMinus, kOut };
  static constexpr Operand kOperands[] = {
      {"grad_plus", Shape::kFull}, {"grad_minus", Shape::kFull, true}, {"out", Shape::kFull, true}};
  static constexpr int kSums = 1;
  static constexpr bool kNoise = true;

  template <class At, class V>
  static DRDM_INLINE void apply(const At& at, V* terms) {
    V grad = at.full(kPlus);
    if (at.has(kMinus)) grad = grad - at.full(kMinus);
    terms[0] = grad * at.noise() * at.scalar(1);
    if (at.has(kOut)) at.store(kOut, terms[0]);
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
