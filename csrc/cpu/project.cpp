// The network's first layer when it has few outputs (see Projection in launch.h). BLAS is slow at
// this shape, and would need the normalised input and its square in memory.
#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "cpu/simd.h"

namespace drdm::DRDM_KERNELS {
namespace {

// A register tile is kTile x 4 vectors; the bindings require feature counts in multiples of 4.
constexpr int kTile = kLanes == 16 ? 4 : 2;

DRDM_INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

// Normalises `width` columns of a row into out[0, vectors), padding with zeros.
DRDM_INLINE void normalise(const Projection& p, int64_t row, int64_t col, int64_t width,
                           int vectors, Floats* out) {
  const float *x = p.x + row * p.x_stride + col, *center = p.center + col;
  const float* scale = p.inverse_scale + col;
  int v = 0;
  for (; v < width / kLanes; ++v, x += kLanes, center += kLanes, scale += kLanes) {
    out[v] = (load(x) - load(center)) * load(scale);
  }
  if (const int rest = int(width % kLanes)) {
    out[v++] = (load(x, rest) - load(center, rest)) * load(scale, rest);
  }
  for (; v < vectors; ++v) out[v] = Floats{};
}

template <bool kSquare>
DRDM_INLINE void forward_tile(const Floats (*y)[kSlab / kLanes], const float* weight,
                              int64_t stride, int64_t width, const float* const* ahead,
                              float (&out)[kTile][4]) {
  Floats sum[kTile][4] = {};
  const auto accumulate = [&](int v, auto read) __attribute__((always_inline)) {
    Floats w[4];
    DRDM_UNROLL
    for (int k = 0; k < 4; ++k) w[k] = read(weight + k * stride + v * kLanes);
    DRDM_UNROLL
    for (int i = 0; i < kTile; ++i) {
      const Floats value = kSquare ? y[i][v] * y[i][v] : y[i][v];
      DRDM_UNROLL
      for (int k = 0; k < 4; ++k) sum[i][k] += value * w[k];
    }
  };
  const int whole = int(width / kLanes), rest = int(width % kLanes);
  for (int v = 0; v < whole; ++v) {
    accumulate(v, [](const float* w) { return load(w); });
    if (!ahead) continue;
    DRDM_UNROLL
    for (int i = 0; i < kTile; ++i) __builtin_prefetch(ahead[i] + v * kLanes, 0, 2);
  }
  if (rest) accumulate(whole, [rest](const float* w) { return load(w, rest); });
  DRDM_UNROLL
  for (int i = 0; i < kTile; ++i) {
    DRDM_UNROLL
    for (int k = 0; k < 4; ++k) out[i][k] = sum_lanes(sum[i][k]);
  }
}

constexpr int kStrip = 256;  // columns of a backward task
constexpr int kRows = 16;    // rows held at once: 16 KiB

template <bool kSquare>
DRDM_INLINE void backward_tile(const Floats (*y)[kStrip / kLanes], int rows, int first,
                               const float* grad, int64_t stride, Floats (*out)[kStrip / kLanes]) {
  Floats sum[4][kTile] = {};
  for (int i = 0; i < rows; ++i) {
    DRDM_UNROLL
    for (int v = 0; v < kTile; ++v) {
      const Floats value = kSquare ? y[i][first + v] * y[i][first + v] : y[i][first + v];
      DRDM_UNROLL
      for (int k = 0; k < 4; ++k) sum[k][v] += value * grad[i * stride + k];
    }
  }
  DRDM_UNROLL
  for (int k = 0; k < 4; ++k) {
    DRDM_UNROLL
    for (int v = 0; v < kTile; ++v) out[k][first + v] += sum[k][v];
  }
}

}  // namespace

void project(const Projection& p, int threads) {
  const int64_t slabs = (p.cols + kSlab - 1) / kSlab;
  const int64_t tiles = (p.rows + kTile - 1) / kTile;
  parallel_for(slabs * tiles, p.rows * p.cols > kParallelGrain ? threads : 1, [&](int64_t task) {
    const int64_t slab = task / tiles, row = task % tiles * kTile;
    const int64_t col = slab * kSlab, width = least(kSlab, p.cols - col);
    Floats y[kTile][kSlab / kLanes];
    const float* next[kTile];  // rows that are fetched while these are multiplied
    for (int i = 0; i < kTile; ++i) {
      normalise(p, least(row + i, p.rows - 1), col, width, 0, y[i]);
      next[i] = p.x + least(row + i + kTile, p.rows - 1) * p.x_stride + col;
    }
    for (int64_t k = 0; k < p.features; k += 4) {
      float out[kTile][4];
      const float* weight = p.weight + k * p.cols + col;
      k < p.linear ? forward_tile<false>(y, weight, p.cols, width, k ? nullptr : next, out)
                   : forward_tile<true>(y, weight, p.cols, width, k ? nullptr : next, out);
      for (int i = 0; i < least(kTile, p.rows - row); ++i) {
        float* result = p.result + (slab * p.rows + row + i) * p.features + k;
        __builtin_memcpy(result, out[i], sizeof out[i]);
      }
    }
  });
}

void project_backward(const Projection& p, int threads) {
  const int64_t strips = (p.cols + kStrip - 1) / kStrip;
  parallel_for(strips, p.rows * p.cols > kParallelGrain ? threads : 1, [&](int64_t strip) {
    const int64_t col = strip * kStrip, width = least(kStrip, p.cols - col);
    Floats y[kRows][kStrip / kLanes], total[kMaxFeatures][kStrip / kLanes];
    __builtin_memset(total, 0, p.features * sizeof total[0]);
    for (int64_t row = 0; row < p.rows; row += kRows) {
      const int rows = int(least(kRows, p.rows - row));
      for (int i = 0; i < rows; ++i) {
        normalise(p, row + i, col, width, kStrip / kLanes, y[i]);
        // Rows are too far apart for the hardware prefetcher.
        const float* ahead = p.x + least(row + i + kRows, p.rows - 1) * p.x_stride + col;
        for (int j = 0; j < width; j += 16) __builtin_prefetch(ahead + j, 0, 2);
      }
      for (int64_t k = 0; k < p.features; k += 4) {
        const float* grad = p.result + row * p.features + k;
        for (int v = 0; v * kLanes < width; v += kTile) {
          k < p.linear ? backward_tile<false>(y, rows, v, grad, p.features, total + k)
                       : backward_tile<true>(y, rows, v, grad, p.features, total + k);
        }
      }
    }
    for (int64_t k = 0; k < p.features; ++k) {
      __builtin_memcpy(p.weight + k * p.cols + col, total[k], width * sizeof(float));
    }
  });
}

}  // namespace drdm::DRDM_KERNELS
