// The few primitives that the shared math needs, for one float. cpu/simd.h overloads them for
// vectors.
#pragma once

#include <math.h>

#include <cstdint>

#ifdef __CUDACC__
#define DRDM_INLINE __host__ __device__ __forceinline__
#define DRDM_UNROLL _Pragma("unroll")
#define DRDM_ROLLED _Pragma("unroll 1")
#else
#define DRDM_INLINE inline __attribute__((always_inline))
#define DRDM_UNROLL _Pragma("GCC unroll 16")
#define DRDM_ROLLED _Pragma("GCC unroll 1")
#endif

// Each instruction set compiles these headers into a namespace of its own, so the linker cannot
// substitute an AVX-512 copy of an inline function for the portable one.
#ifndef DRDM_TARGET
#define DRDM_TARGET generic
#endif

namespace drdm {
inline namespace DRDM_TARGET {

template <class To, class From>
DRDM_INLINE To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  __builtin_memcpy(&to, &from, sizeof(To));
  return to;
}

DRDM_INLINE uint32_t to_bits(float x) { return bit_cast<uint32_t>(x); }
DRDM_INLINE float from_bits(uint32_t bits) { return bit_cast<float>(bits); }
DRDM_INLINE float signed_to_float(uint32_t bits) { return float(int32_t(bits)); }
DRDM_INLINE float square_root(float x) { return sqrtf(x); }
DRDM_INLINE double square_root(double x) { return sqrt(x); }
DRDM_INLINE bool any_above(float x, float limit) { return fabsf(x) > limit; }
DRDM_INLINE float minus_pi_times(float x, float k) {
  return fmaf(k, 8.742277657e-8f, fmaf(k, -3.141592741f, x));
}
DRDM_INLINE float library_sin(float x) { return sinf(x); }
DRDM_INLINE float library_cos(float x) { return cosf(x); }

DRDM_INLINE void multiply_wide(uint32_t a, uint32_t b, uint32_t& high, uint32_t& low) {
  const uint64_t product = uint64_t(a) * b;
  high = uint32_t(product >> 32);
  low = uint32_t(product);
}

}  // namespace DRDM_TARGET
}  // namespace drdm
