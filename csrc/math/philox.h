// Philox4x32-10 (Salmon et al., SC 2011) and the two laws of the noise.
// Coordinate j is word j % 4 of the counter (j / 4, path, purpose * 2^24 + step, iteration).
#pragma once

#include "launch.h"
#include "math/elementary.h"

namespace drdm {
inline namespace DRDM_TARGET {

// Encrypts N counters in place. W is uint32_t, or a vector with one word in each 64-bit lane.
template <int N, class W>
DRDM_INLINE void philox(W (&counter)[N][4], uint64_t seed) {
  uint32_t k0 = uint32_t(seed), k1 = uint32_t(seed >> 32);
  DRDM_UNROLL
  for (int round = 0; round < 10; ++round) {
    DRDM_UNROLL
    for (int n = 0; n < N; ++n) {
      W(&c)[4] = counter[n];
      W high0, low0, high1, low1;
      multiply_wide(c[0], 0xD2511F53u, high0, low0);
      multiply_wide(c[2], 0xCD9E8D57u, high1, low1);
      c[0] = high1 ^ c[1] ^ k0;
      c[1] = low1;
      c[2] = high0 ^ c[3] ^ k1;
      c[3] = low0;
    }
    k0 += 0x9E3779B9u;
    k1 += 0xBB67AE85u;
  }
}

// The part of the counter that a row shares, and the sign of its noise.
struct RowCounter {
  uint32_t path;
  uint32_t step;
  uint32_t iteration;
  float sign;
};

DRDM_INLINE RowCounter row_counter(const NoiseKey& key, int64_t row) {
  const int64_t step = row / key.paths;
  const uint32_t path = key.first_path + uint32_t(row - step * key.paths);
  return {key.mirror ? path >> 1 : path, (key.purpose << 24) + key.first_step + uint32_t(step),
          key.iteration + (key.later ? uint32_t(*key.later) : 0),
          key.mirror && (path & 1) ? -1.f : 1.f};
}

// The midpoints of 2^23 equal cells of (0, 1).
template <class U>
DRDM_INLINE auto uniform(U word) {
  return from_bits((word >> 9) | 0x3f800000u) - (1.f - 0x1p-24f);
}

// Two independent values of the noise from each of N pairs of words.
template <int N, class U, class F>
DRDM_INLINE void draw(const NoiseKey& key, float sign, const U (&words)[N][2], F (&xi)[N][2]) {
  if (key.jump == 0.f) {  // Box-Muller
    F radius[N];
    DRDM_UNROLL
    for (int n = 0; n < N; ++n) radius[n] = square_root(logarithm(uniform(words[n][0])) * -2.f);
    DRDM_UNROLL
    for (int n = 0; n < N; ++n) {
      const auto angle = bounded_sin_cos((uniform(words[n][1]) - 0.5f) * 6.283185307f);
      xi[n][0] = radius[n] * sign * angle.cos;
      xi[n][1] = radius[n] * sign * angle.sin;
    }
    return;
  }
  const uint32_t jump = to_bits(key.jump * sign);
  DRDM_UNROLL
  for (int n = 0; n < 2 * N; ++n) {
    const U w = words[n / 2][n % 2];
    xi[n / 2][n % 2] =
        (w & 0x7fffffffu) < key.threshold ? from_bits((w & 0x80000000u) ^ jump) : F{};
  }
}

}  // namespace DRDM_TARGET
}  // namespace drdm
