// The general network on a GPU. A block takes a tile through it, with a row in each lane of a warp.
// Its warps share out the units, which lie in the block's own part of the global memory.
#include "cuda/runtime.h"
#include "math/pack.h"

namespace drdm::cuda_kernels {
namespace general {

static_assert(kWideRows == kWarp);
constexpr int kWarps = kThreads / kWarp;

using Number = Pack<float, 1>;

struct Units {
  float* first;   // in the first block's room
  int64_t apart;  // from one block's room to the next

  __device__ float* of_block() const { return first + blockIdx.x * apart; }
  __device__ Number& operator[](int unit) const {
    return *reinterpret_cast<Number*>(of_block() + unit * kWarp + threadIdx.x);
  }
};

template <class Body>
__device__ void each(int count, Body body) {
  DRDM_ROLLED
  for (int i = threadIdx.y; i < count; i += kWarps) body(i);
  __syncthreads();
}

// For work that is not by rows, where neighbouring threads take neighbouring entries.
template <class Body>
__device__ void each_entry(int count, Body body) {
  DRDM_ROLLED
  for (int i = threadIdx.y * kWarp + threadIdx.x; i < count; i += kThreads) body(i);
  __syncthreads();
}

// A warp forms four units at a time, so that it reads each input once for all of them.
template <int kVariant = 0>
__device__ void product(const Weights& w, const Units& in, const Units& out) {
  constexpr bool kTurned = kVariant & kTransposed;
  const int units = kTurned ? w.cols : w.rows, depth = kTurned ? w.rows : w.cols;
  each((units + 3) / 4, [&](int group) {
    float sums[4] = {};
    for (int k = 0; k < depth; ++k) {
      const float input = in[k].v[0];
      DRDM_UNROLL
      for (int j = 0; j < 4; ++j) {
        const int i = 4 * group + j < units ? 4 * group + j : units - 1;
        sums[j] += input * w.data[kTurned ? k * w.cols + i : i * w.cols + k];
      }
    }
    DRDM_UNROLL
    for (int j = 0; j < 4; ++j) {
      const int i = 4 * group + j;
      if (i < units) out[i].v[0] = kVariant & kAdds ? out[i].v[0] + sums[j] : sums[j];
    }
  });
}

__device__ void read(const float* matrix, int rows, int cols, const Units& tile) {
  each_entry(kWarp * cols, [&](int i) {
    tile.of_block()[i % cols * kWarp + i / cols] = i < rows * cols ? matrix[i] : 0;
  });
}

__device__ void write(const Units& tile, int rows, int cols, float* matrix) {
  each_entry(rows * cols, [&](int i) { matrix[i] = tile.of_block()[i % cols * kWarp + i / cols]; });
}

__device__ float over_rows(const Units& a, int i, const Units& b, int j) {
  const float *first = a.of_block() + i * kWarp, *second = b.of_block() + j * kWarp;
  float sum = 0;
  DRDM_UNROLL
  for (int row = 0; row < kWarp; ++row) sum += first[row] * second[row];
  return sum;
}

// Its products are never rough.
__device__ void add_outer(const Weights& w, const OuterPairs<Units>& pairs, bool, float* grads) {
  each_entry(w.rows * w.cols, [&](int entry) {
    const int i = entry / w.cols, j = entry % w.cols;
    grads[w.first + entry] +=
        over_rows(pairs.of, i, pairs.in, j) + over_rows(pairs.of_d, i, pairs.d_in, j);
  });
}

__device__ void add_in_time(const Units& of, int count, const Units& clock, int terms,
                            float* grads) {
  each_entry(count * terms, [&](int entry) {
    grads[entry] += over_rows(of, entry / terms, clock, entry % terms);
  });
}

#define DRDM_TILE __device__
#include "wide_tile.h"

// Each block has a share of the tiles, and a gradient of its own.
template <bool kBackward>
__global__ void __launch_bounds__(kThreads, 1) wide_kernel(const __grid_constant__ Tile tile) {
  const Wide& w = tile.w;
  for (int64_t row = int64_t(blockIdx.x) * kWarp; row < w.rows; row += int64_t(w.shares) * kWarp) {
    const int rows = w.rows - row < kWarp ? int(w.rows - row) : kWarp;
    if constexpr (kBackward) {
      tile.add_grads(row, rows, w.grads + blockIdx.x * w.parameters);
    } else {
      tile.evaluate(row, rows);
    }
  }
}

}  // namespace general

void wide(const Wide& w, Queue queue) {
  const int64_t apart = wide_units(sizes_of(w)) * kWarp;
  float* next = w.room;
  const general::Tile tile(w, [&](int count) {
    next += count * kWarp;
    return general::Units{next - count * kWarp, apart};
  });
  enqueue("wide", w.grads ? general::wide_kernel<true> : general::wide_kernel<false>, tile,
          w.shares, kWarp, queue);
}

}  // namespace drdm::cuda_kernels
