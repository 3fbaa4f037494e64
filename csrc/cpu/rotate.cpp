// SOAP's changes of basis, for all of a network's small matrices in one call.
#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "cpu/tile.h"

namespace drdm::DRDM_KERNELS {
namespace {

// out = keep * out + share * a b, where `b` is dense and holds the transpose if kTransposed.
template <bool kTransposed>
void product(const Factor& a, const float* b, int cols, float* out, float keep, float share) {
  Strip block[kMaxUnits];
  for (int col = 0; col < cols; col += kTileRows) {
    const int count = clamped(cols - col, kTileRows);
    if (kTransposed) {
      read_tile(b + col * a.cols, count, a.cols, block);
    } else {
      for (int k = 0; k < a.cols; ++k) block[k] = load_strip(b + k * cols + col, count);
    }
    multiply(a, block, [=](int i, const Strip& sum) __attribute__((always_inline)) {
      float* p = out + i * cols + col;
      store_strip(p, keep ? load_strip(p, count) * keep + sum * share : sum * share, count);
    });
  }
}

void rotate_one(const Rotation& r, bool back, float memory) {
  const int m = r.rows, n = r.cols;
  if (!back && r.basis[0]) {
    product<true>({r.matrix, n, 1, m, n}, r.matrix, m, r.covariance[0], memory, 1 - memory);
  }
  if (!back && r.basis[1]) {
    product<false>({r.matrix, 1, n, n, m}, r.matrix, n, r.covariance[1], memory, 1 - memory);
  }
  if (r.basis[0] && r.basis[1] && n < kLanes) {
    // The lanes run along the result's rows, so a narrow result is formed as its transpose.
    (back ? product<true> : product<false>)({r.matrix, 1, n, n, m}, r.basis[0], m, r.scratch, 0, 1);
    (back ? product<true> : product<false>)({r.scratch, 1, m, m, n}, r.basis[1], n, r.matrix, 0, 1);
    return;
  }
  if (r.basis[0]) {
    product<false>({r.basis[0], back ? m : 1, back ? 1 : m, m, m}, r.matrix, n, r.scratch, 0, 1);
  } else {
    __builtin_memcpy(r.scratch, r.matrix, sizeof(float) * m * n);
  }
  if (r.basis[1]) {
    (back ? product<true> : product<false>)({r.scratch, n, 1, m, n}, r.basis[1], n, r.matrix, 0, 1);
  } else {
    __builtin_memcpy(r.matrix, r.scratch, sizeof(float) * m * n);
  }
}

}  // namespace

void rotate(const Rotation* rotations, int count, bool back, float memory, int threads) {
  parallel_for(count, threads, [&](int64_t i) { rotate_one(rotations[i], back, memory); });
}

}  // namespace drdm::DRDM_KERNELS
