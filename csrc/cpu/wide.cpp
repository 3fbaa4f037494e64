// The general network on a CPU. One thread takes a tile through it, with a row in each lane.
#include <algorithm>

#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "cpu/tile.h"

namespace drdm::DRDM_KERNELS {
namespace {

static_assert(kWideRows % kTileRows == 0);

using Number = Strip;
using Units = Strip*;

template <class Body>
DRDM_INLINE void each(int count, Body body) {
  for (int i = 0; i < count; ++i) body(i);
}

template <int kVariant = 0>
void product(const Weights& w, const Strip* in, Strip* out) {
  const Factor factor = kVariant & kTransposed ? Factor{w.data, 1, w.cols, w.cols, w.rows}
                                               : Factor{w.data, w.cols, 1, w.rows, w.cols};
  multiply(factor, in, [=](int i, const Strip& sum) __attribute__((always_inline)) {
    out[i] = kVariant & kAdds ? out[i] + sum : sum;
  });
}

void read(const float* matrix, int rows, int cols, Strip* tile) {
  read_tile(matrix, rows, cols, tile);
}

void write(const Strip* tile, int rows, int cols, float* matrix) {
  write_tile(tile, rows, cols, matrix);
}

// For up to kTileRows inputs, whose gradients begin at `panel` and have rows `stride` apart.
template <class Strips>
void add_panel(const Strip* of, int units, const Strip* in, int count, float* panel, int stride) {
  Strip by_row[kTileRows];
  transpose(in, by_row);
  const Factor by_unit{reinterpret_cast<const float*>(of), kTileRows, 1, units, kTileRows};
  multiply(by_unit, Strips{by_row}, [=](int i, const Strip& sum) __attribute__((always_inline)) {
    store_strip(panel + i * stride, load_strip(panel + i * stride, count) + sum, count);
  });
}

// A rough one pairs each number with its tangent, so that one product does for both.
template <bool kRough>
void add_outer(const Weights& w, const OuterPairs<Units>& pairs, float* grads) {
  constexpr int kUnits = 128;  // at a time
  for (int first = 0; first < w.rows; first += kUnits) {
    const int units = std::min(kUnits, w.rows - first);
    const Strip *of = pairs.of + first, *of_d = pairs.of_d + first;
    Strip both_of[kUnits], both_in[kTileRows];
    if constexpr (kRough) each(units, [&](int i) { both_of[i] = paired(of[i], of_d[i]); });
    for (int col = 0; col < w.cols; col += kTileRows) {
      const int count = clamped(w.cols - col, kTileRows);
      const Strip *in = pairs.in + col, *d_in = pairs.d_in + col;
      float* panel = grads + w.first + first * w.cols + col;
      if constexpr (kRough) {
        each(kTileRows, [&](int j) { both_in[j] = paired(in[j], d_in[j]); });
        add_panel<PairedStrips>(both_of, units, both_in, count, panel, w.cols);
      } else {
        add_panel<const Strip*>(of, units, in, count, panel, w.cols);
        add_panel<const Strip*>(of_d, units, d_in, count, panel, w.cols);
      }
    }
  }
}

void add_outer(const Weights& w, const OuterPairs<Units>& pairs, bool rough, float* grads) {
  (rough && has_bfloat16() ? add_outer<kHasPairs> : add_outer<false>)(w, pairs, grads);
}

// Lane j gets the sum of the lanes of x[j]. That takes far fewer shuffles than one sum at a time.
DRDM_INLINE Floats sum_each(Floats (&x)[kLanes]) {
  DRDM_UNROLL
  for (int half = kLanes / 2; half > 0; half /= 2) {
    DRDM_UNROLL
    for (int j = 0; j < half; ++j) {
      x[j] = interleave<0>(x[j], x[j + half], LaneIndices{}) +
             interleave<kLanes / 2>(x[j], x[j + half], LaneIndices{});
    }
  }
  return x[0];
}

// It reads `of` up to a whole number of vectors.
void add_in_time(const Strip* of, int count, const Strip* clock, int terms, float* grads) {
  for (int first = 0; first < count; first += kLanes) {
    for (int k = 0; k < terms; ++k) {
      Floats x[kLanes];
      DRDM_UNROLL
      for (int j = 0; j < kLanes; ++j) {
        x[j] = of[first + j].v[0] * clock[k].v[0] + of[first + j].v[1] * clock[k].v[1];
      }
      const Floats sums = sum_each(x);
      for (int j = 0; j < clamped(count - first, kLanes); ++j)
        grads[(first + j) * terms + k] += sums[j];
    }
  }
}

#define DRDM_TILE DRDM_INLINE
#include "wide_tile.h"

}  // namespace

// Shares of the rows are fixed, so the sums do not depend on which thread runs which.
void wide(const Wide& w, int threads) {
  const int64_t tiles = (w.rows + kTileRows - 1) / kTileRows, units = wide_units(sizes_of(w));
  parallel_for(w.shares, threads, [&](int64_t share) {
    Strip* next = reinterpret_cast<Strip*>(w.room + share * units * kWideRows);
    const Tile tile(w, [&](int count) {
      // Whole panels are transposed, and stale subnormal numbers beyond the last unit would be
      // slow.
      std::fill(next + count - kWideRows, next + count, Strip{});
      return (next += count) - count;
    });
    for (int64_t i = tiles * share / w.shares; i < tiles * (share + 1) / w.shares; ++i) {
      const int64_t row = i * kTileRows;
      const int rows = clamped(w.rows - row, kTileRows);
      w.grads ? tile.add_grads(row, rows, w.grads + share * w.parameters)
              : tile.evaluate(row, rows);
    }
  });
}

}  // namespace drdm::DRDM_KERNELS
