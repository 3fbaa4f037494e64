// A tile holds a few rows of a matrix column by column: one Strip for each column, with a row in
// each lane. A layer then needs no packed weights, and LayerNorm no sums across lanes.
#pragma once

// clang-format off
#include "cpu/simd.h"
// clang-format on
#include "math/pack.h"

namespace drdm {
inline namespace DRDM_TARGET {

using Strip = Pack<Floats, 2>;
constexpr int kTileRows = 2 * kLanes;

DRDM_INLINE int clamped(int64_t count, int most) {
  return count < 0 ? 0 : count < most ? int(count) : most;
}

DRDM_INLINE Strip load_strip(const float* p) { return {{load(p), load(p + kLanes)}}; }

DRDM_INLINE Strip load_strip(const float* p, int count) {
  if (count == kTileRows) return load_strip(p);
  return {{load(p, clamped(count, kLanes)), load(p + kLanes, clamped(count - kLanes, kLanes))}};
}

DRDM_INLINE void store_strip(float* p, const Strip& x, int count = kTileRows) {
  DRDM_UNROLL
  for (int k = 0; k < 2; ++k) {
    count == kTileRows ? store(p + k * kLanes, x.v[k])
                       : store(p + k * kLanes, x.v[k], clamped(count - k * kLanes, kLanes));
  }
}

DRDM_INLINE float sum_lanes(const Strip& x) { return sum_lanes(x.v[0] + x.v[1]); }

// out[j] gets element j of each of the kTileRows strips of `in`.
inline void transpose(const Strip* in, Strip* out) {
  for (int block = 0; block < 4; ++block) {
    const int from = block / 2, to = block % 2;
    Floats x[kLanes];
    DRDM_UNROLL
    for (int i = 0; i < kLanes; ++i) x[i] = in[from * kLanes + i].v[to];
    DRDM_UNROLL
    for (int stage = 0; stage < __builtin_ctz(kLanes); ++stage) {  // perfect shuffles
      Floats y[kLanes];
      DRDM_UNROLL
      for (int i = 0; i < kLanes / 2; ++i) {
        y[2 * i] = interleave<0>(x[i], x[i + kLanes / 2], LaneIndices{});
        y[2 * i + 1] = interleave<kLanes / 2>(x[i], x[i + kLanes / 2], LaneIndices{});
      }
      DRDM_UNROLL
      for (int i = 0; i < kLanes; ++i) x[i] = y[i];
    }
    DRDM_UNROLL
    for (int i = 0; i < kLanes; ++i) out[to * kLanes + i].v[from] = x[i];
  }
}

// From a dense (rows, cols) matrix. The tile has room for cols rounded up to kTileRows, and the
// lanes beyond `rows` get zeros.
inline void read_tile(const float* matrix, int rows, int cols, Strip* tile) {
  if (cols == 1) return void(tile[0] = load_strip(matrix, rows));
  for (int col = 0; col < cols; col += kTileRows) {
    Strip block[kTileRows];
    for (int i = 0; i < kTileRows; ++i) {
      block[i] =
          i < rows ? load_strip(matrix + i * cols + col, clamped(cols - col, kTileRows)) : Strip{};
    }
    transpose(block, tile + col);
  }
}

inline void write_tile(const Strip* tile, int rows, int cols, float* matrix) {
  if (cols == 1) return store_strip(matrix, tile[0], rows);
  for (int col = 0; col < cols; col += kTileRows) {
    Strip block[kTileRows];
    transpose(tile + col, block);
    for (int i = 0; i < rows; ++i) {
      store_strip(matrix + i * cols + col, block[i], clamped(cols - col, kTileRows));
    }
  }
}

// Two numbers in each float, both rounded to bfloat16. Products of such pairs are summed in one
// instruction, by the processors with AVX-512 that `has_bfloat16`.
struct PairedStrip {
  Strip pairs;
};

struct PairedStrips {
  const Strip* strips;
  DRDM_INLINE PairedStrip operator[](int k) const { return {strips[k]}; }
};

DRDM_INLINE Strip paired(const Strip& a, const Strip& b) {
  Strip pairs;
  DRDM_UNROLL
  for (int k = 0; k < 2; ++k) {
    const Words low = to_bits(a.v[k]) + 0x8000u, high = to_bits(b.v[k]) + 0x8000u;
    pairs.v[k] = from_bits(low >> 16 | (high & 0xffff0000u));
  }
  return pairs;
}

DRDM_INLINE void add_multiple(Strip& sum, const Strip& b, float a) { sum = sum + b * a; }

#if defined(__AVX512F__)
constexpr bool kHasPairs = true;
inline bool has_bfloat16() { return __builtin_cpu_supports("avx512bf16"); }

// In assembly, so that one build serves processors with this instruction and without it.
DRDM_INLINE void add_multiple(Strip& sum, const PairedStrip& b, float a) {
  const Floats each = _mm512_set1_ps(a);
  Floats first = sum.v[0], second = sum.v[1];
  asm("vdpbf16ps %2, %1, %0" : "+v"(first) : "v"(b.pairs.v[0]), "v"(each));
  asm("vdpbf16ps %2, %1, %0" : "+v"(second) : "v"(b.pairs.v[1]), "v"(each));
  sum = {{first, second}};
}
#else
constexpr bool kHasPairs = false;
inline bool has_bfloat16() { return false; }
#endif

// Element (i, k) is data[i * row + k * col].
struct Factor {
  const float* data;
  int64_t row, col;
  int rows, cols;
};

// Calls done(i, sum_k a(i, k) b[k]) for each row i from `first` on, kRows rows at a time. `b` is
// anything that gives Strips by index.
template <int kRows = (kLanes == 16 ? 8 : 6), class Strips, class Done>
DRDM_INLINE void multiply(const Factor& a, Strips b, Done done, int first = 0) {
  // Fewer than four rows wait on their own sums, so eight last rows go as 4 + 4, and not as 6 + 2.
  for (; first + kRows <= a.rows && (kRows != 6 || first + 8 != a.rows); first += kRows) {
    Strip sum[kRows];
    DRDM_UNROLL
    for (int i = 0; i < kRows; ++i) sum[i] = Strip{};
    const float* column = a.data + first * a.row;
    for (int k = 0; k < a.cols; ++k, column += a.col) {
      DRDM_UNROLL
      for (int i = 0; i < kRows; ++i) add_multiple(sum[i], b[k], column[i * a.row]);
    }
    DRDM_UNROLL
    for (int i = 0; i < kRows; ++i) done(first + i, sum[i]);
  }
  if constexpr (kRows > 1) multiply<(kRows == 6 ? 4 : kRows / 2)>(a, b, done, first);
}

}  // namespace DRDM_TARGET
}  // namespace drdm
