// sin, cos, exp, log, tanh and erf in float32, for F = float or a vector of floats.
// The coefficients are minimax fits whose error is below float32 rounding.
#pragma once

#include "math/scalar.h"

namespace drdm {
inline namespace DRDM_TARGET {

// Adding 1.5 * 2^23 rounds to an integer and leaves that integer in the low mantissa bits.
constexpr float kRounder = 12582912.f;

template <class F>
struct SinCos {
  F sin;
  F cos;
};

constexpr float kSinCosLimit = 1e6f;

// For |x| <= kSinCosLimit, with an absolute error of about 2e-7.
template <class F>
DRDM_INLINE SinCos<F> bounded_sin_cos(F x) {
  const F shifted = x * 0.318309886f + kRounder;
  const F r = minus_pi_times(x, shifted - kRounder);
  const auto sign = to_bits(shifted) << 31;
  const F u = r * r;
  const F s = ((u * 2.590432208e-6f - 1.980215504e-4f) * u + 8.332954036e-3f) * u - 1.666665445e-1f;
  const F c =
      ((u * -2.598546545e-7f + 2.475677097e-5f) * u - 1.388830628e-3f) * u + 4.166663356e-2f;
  return {from_bits(to_bits(s * (u * r) + r) ^ sign),
          from_bits(to_bits((c * u - 0.5f) * u + 1.f) ^ sign)};
}

// For positive normal x = 2^e * (1 + u) with 1 + u in [sqrt(1/2), sqrt(2)).
template <class F>
DRDM_INLINE F logarithm(F x) {
  const auto exponent = (to_bits(x) - 0x3f3504f3u) & 0xff800000u;
  const F u = from_bits(to_bits(x) - exponent) - 1.f;
  F p = ((u * 8.979336318e-2f - 1.442680390e-1f) * u + 1.488371659e-1f) * u - 1.655179948e-1f;
  p = (((p * u + 1.996347510e-1f) * u - 2.500258323e-1f) * u + 3.333393333e-1f) * u -
      4.99999831e-1f;
  return signed_to_float(exponent) * (0.693147181f / 8388608.f) + (p * u * u + u);
}

// An |x| beyond 80 counts as 80, so that the result stays a normal number.
template <class F>
DRDM_INLINE F exponential(F x) {
  const F y = x > 80.f ? F{} + 80.f : x < -80.f ? F{} - 80.f : x;
  const F shifted = y * 1.442695041f + kRounder;
  const F r = y - (shifted - kRounder) * 0.693147181f;
  const F p = ((r * 1.394819408e-3f + 8.367249240e-3f) * r + 4.166625976e-2f) * r + 1.6666538e-1f;
  return ((p * r + 0.5f) * r * r + r + 1.f) * from_bits((to_bits(shifted) + 127u) << 23);
}

// tanh |x| = m / (m + 2) with m = exp(2|x|) - 1, which keeps its relative accuracy near 0.
template <class F>
DRDM_INLINE F hyperbolic_tangent(F x) {
  const F magnitude = from_bits(to_bits(x) & 0x7fffffffu);
  const F y = magnitude > 10.f ? F{} + 20.f : magnitude + magnitude;
  const F shifted = y * 1.442695041f + kRounder;
  const F r = y - (shifted - kRounder) * 0.693147181f;
  const F p = ((r * 1.394819408e-3f + 8.367249240e-3f) * r + 4.166625976e-2f) * r + 1.6666538e-1f;
  const F power = from_bits((to_bits(shifted) + 127u) << 23);
  const F m = ((p * r + 0.5f) * r * r + r) * power + (power - 1.f);
  return from_bits(to_bits(m / (m + 2.f)) | (to_bits(x) & 0x80000000u));
}

// With a relative error of about 3e-7. Beyond 4 it is 1 in float32.
template <class F>
DRDM_INLINE F error_function(F x) {
  const F u = x * x;
  F p = ((u * 1.986782129e-6f + 2.845671931e-4f) * u + 3.883380249e-3f) * u + 5.310185598e-2f;
  F q = ((u * 3.742024121e-5f + 1.185580893e-3f) * u + 1.520732212e-2f) * u + 1.153503297e-1f;
  p = (p * u + 1.935458439e-1f) * u + 1.128379139f;
  q = (q * u + 5.048580935e-1f) * u + 1.f;
  return u > 16.f ? from_bits((to_bits(x) & 0x80000000u) | 0x3f800000u) : x * p / q;
}

template <class F>
DRDM_INLINE F magnitude(F x) {
  return from_bits(to_bits(x) & 0x7fffffffu);
}

DRDM_INLINE double hyperbolic_tangent(double x) { return tanh(x); }
DRDM_INLINE double error_function(double x) { return erf(x); }
DRDM_INLINE double exponential(double x) { return exp(x); }
DRDM_INLINE double logarithm(double x) { return log(x); }
DRDM_INLINE double magnitude(double x) { return fabs(x); }

}  // namespace DRDM_TARGET
}  // namespace drdm
