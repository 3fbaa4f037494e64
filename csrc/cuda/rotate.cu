// SOAP's changes of basis. The products of all matrices go into two launches, as each is too small
// to fill a GPU.
#include <vector>

#include "cuda/runtime.h"

namespace drdm::cuda_kernels {
namespace {

struct Strided {
  const float* data;
  int row, col;
};

// out = keep * out + share * a b, or out = a if `inner` is 0.
struct Product {
  Strided a, b;
  float* out;
  int rows, cols, inner;
  float keep, share;
};

constexpr int kMostProducts = 48;  // in one launch, whose argument must stay below 4 KiB

struct Products {
  Product product[kMostProducts];
  int blocks_each;
};
static_assert(sizeof(Products) <= 4096);

__global__ void __launch_bounds__(kThreads) products_kernel(const __grid_constant__ Products all) {
  const Product& p = all.product[blockIdx.x / all.blocks_each];
  const int entry = blockIdx.x % all.blocks_each * kThreads + threadIdx.x;
  if (entry >= p.rows * p.cols) return;
  const float *a = p.a.data + entry / p.cols * p.a.row, *b = p.b.data;
  const int col = entry % p.cols;
  float sum = p.inner ? 0.f : a[col * p.a.col];
  for (int k = 0; k < p.inner; ++k) sum += a[k * p.a.col] * b[k * p.b.row + col * p.b.col];
  p.out[entry] = p.keep != 0 ? p.keep * p.out[entry] + p.share * sum : p.share * sum;
}

void multiply(const std::vector<Product>& products, Queue queue) {
  for (size_t first = 0; first < products.size(); first += kMostProducts) {
    Products all{};
    int count = 0;
    for (; count < kMostProducts && first + count < products.size(); ++count) {
      const Product& p = all.product[count] = products[first + count];
      const int blocks = int(groups_of(kThreads, p.rows * p.cols));
      all.blocks_each = blocks > all.blocks_each ? blocks : all.blocks_each;
    }
    enqueue("rotate", products_kernel, all, count * all.blocks_each, kThreads, queue);
  }
}

Strided dense(const float* data, int cols, bool transposed = false) {
  return {data, transposed ? 1 : cols, transposed ? cols : 1};
}

}  // namespace

void rotate(const Rotation* rotations, int count, bool back, float memory, Queue queue) {
  std::vector<Product> reading, writing;  // the matrices
  for (int i = 0; i < count; ++i) {
    const Rotation& r = rotations[i];
    const int m = r.rows, n = r.cols;
    const Strided matrix = dense(r.matrix, n), flipped = dense(r.matrix, n, true);
    if (!back && r.basis[0]) {
      reading.push_back({matrix, flipped, r.covariance[0], m, m, n, memory, 1 - memory});
    }
    if (!back && r.basis[1]) {
      reading.push_back({flipped, matrix, r.covariance[1], n, n, m, memory, 1 - memory});
    }
    const Strided left = r.basis[0] ? dense(r.basis[0], m, !back) : matrix;
    reading.push_back({left, matrix, r.scratch, m, n, r.basis[0] ? m : 0, 0, 1});
    const Strided right = dense(r.basis[1], n, back);
    writing.push_back({dense(r.scratch, n), right, r.matrix, m, n, r.basis[1] ? n : 0, 0, 1});
  }
  multiply(reading, queue);
  multiply(writing, queue);
}

}  // namespace drdm::cuda_kernels
