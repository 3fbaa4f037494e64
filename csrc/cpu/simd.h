// The widest float vector of the instruction set being compiled, with the primitives of
// math/scalar.h. Include it before math/elementary.h, whose templates must see these overloads.
#pragma once

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include <utility>

#include "math/scalar.h"

namespace drdm {
inline namespace DRDM_TARGET {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Words __attribute__((vector_size(4 * kLanes)));
typedef uint64_t WideWords __attribute__((vector_size(4 * kLanes)));
using LaneIndices = std::make_index_sequence<kLanes>;

DRDM_INLINE Floats splat(float x) { return x - Floats{}; }
DRDM_INLINE Words to_bits(Floats x) { return Words(x); }
DRDM_INLINE Floats from_bits(Words bits) { return Floats(bits); }
DRDM_INLINE Floats signed_to_float(Words bits) {
  return __builtin_convertvector(Ints(bits), Floats);
}

template <size_t... I>
DRDM_INLINE Ints lane_numbers(std::index_sequence<I...>) {
  return Ints{int(I)...};
}

// The first `count` lanes of a, then those of b.
DRDM_INLINE Floats first_lanes(int count, Floats a, Floats b) {
  return lane_numbers(LaneIndices{}) < count ? a : b;
}

// a[k], b[k], a[k + 1], b[k + 1], ... from k = kFrom.
template <int kFrom, size_t... I>
DRDM_INLINE Floats interleave(Floats a, Floats b, std::index_sequence<I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (kFrom + I / 2 + I % 2 * kLanes)...);
#else
  return __builtin_shuffle(a, b, Ints{int(kFrom + I / 2 + I % 2 * kLanes)...});
#endif
}

DRDM_INLINE Floats load(const float* p) {
  Floats x;
  __builtin_memcpy(&x, p, sizeof x);
  return x;
}

// Unlike memcpy, a store of floats cannot alias the pointers and sizes of a launch.
DRDM_INLINE void store(float* p, Floats x) {
  typedef float Unaligned __attribute__((vector_size(4 * kLanes), aligned(4)));
  *reinterpret_cast<Unaligned*>(p) = x;
}

// Reads `count` <= kLanes values and pads with zeros.
DRDM_INLINE Floats load(const float* p, int count) {
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps(__mmask16((1u << count) - 1), p);
#elif defined(__AVX2__)
  return _mm256_maskload_ps(p, __m256i(lane_numbers(LaneIndices{}) < count));
#else
  Floats x{};
  for (int k = 0; k < count; ++k) x[k] = p[k];
  return x;
#endif
}

DRDM_INLINE void store(float* p, Floats x, int count) {
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(p, __mmask16((1u << count) - 1), x);
#elif defined(__AVX2__)
  _mm256_maskstore_ps(p, __m256i(lane_numbers(LaneIndices{}) < count), x);
#else
  for (int k = 0; k < count; ++k) p[k] = x[k];
#endif
}

DRDM_INLINE float sum_lanes(Floats x) {
#if defined(__AVX512F__)
  return _mm512_reduce_add_ps(x);
#elif defined(__AVX2__)
  __m128 half = _mm256_castps256_ps128(x) + _mm256_extractf128_ps(x, 1);
  half += _mm_movehl_ps(half, half);
  return half[0] + half[1];
#else
  for (int width = kLanes / 2; width > 0; width /= 2) {
    for (int k = 0; k < width; ++k) x[k] += x[k + width];
  }
  return x[0];
#endif
}

DRDM_INLINE Floats square_root(Floats x) {
#if defined(__AVX512F__)
  return _mm512_sqrt_ps(x);
#elif defined(__AVX2__)
  return _mm256_sqrt_ps(x);
#else
  for (int k = 0; k < kLanes; ++k) x[k] = sqrtf(x[k]);
  return x;
#endif
}

DRDM_INLINE bool any_above(Floats x, float limit) {
  const Floats magnitude = from_bits(to_bits(x) & 0x7fffffffu);
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(magnitude, splat(limit), _CMP_GT_OQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps(Floats(magnitude > limit));
#else
  const WideWords above = WideWords(magnitude > limit);
  return above[0] | above[1];
#endif
}

// x - k pi needs an exact product: a fused multiply-add, or failing that float64.
DRDM_INLINE Floats minus_pi_times(Floats x, Floats k) {
#if defined(__AVX512F__)
  return _mm512_fmadd_ps(k, splat(8.742277657e-8f), _mm512_fmadd_ps(k, splat(-3.141592741f), x));
#elif defined(__AVX2__)
  return _mm256_fmadd_ps(k, splat(8.742277657e-8f), _mm256_fmadd_ps(k, splat(-3.141592741f), x));
#else
  typedef double Doubles __attribute__((vector_size(8 * kLanes)));
  return __builtin_convertvector(
      __builtin_convertvector(x, Doubles) - __builtin_convertvector(k, Doubles) * M_PI, Floats);
#endif
}

__attribute__((cold, noinline, const)) inline Floats library_sin(Floats x) {
  for (int k = 0; k < kLanes; ++k) x[k] = sinf(x[k]);
  return x;
}

__attribute__((cold, noinline, const)) inline Floats library_cos(Floats x) {
  for (int k = 0; k < kLanes; ++k) x[k] = cosf(x[k]);
  return x;
}

// Only the low half of each lane counts, so `low` may keep the high word above it.
DRDM_INLINE void multiply_wide(WideWords a, uint32_t b, WideWords& high, WideWords& low) {
#if defined(__AVX512F__)
  low = WideWords(_mm512_mul_epu32(__m512i(a), _mm512_set1_epi64(b)));
#elif defined(__AVX2__)
  low = WideWords(_mm256_mul_epu32(__m256i(a), _mm256_set1_epi64x(b)));
#elif defined(__SSE2__)
  low = WideWords(_mm_mul_epu32(__m128i(a), _mm_set1_epi64x(b)));
#else
  low = (a & 0xffffffffu) * b;
#endif
  high = low >> 32;
}

}  // namespace DRDM_TARGET
}  // namespace drdm
