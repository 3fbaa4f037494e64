// What the bindings hand to a back end: plain pointers and sizes, with no torch types.
#pragma once

#include <cstdint>

namespace drdm {

// One task handles at most this many columns of a row. Row sums are written per chunk and added
// by the caller, so their order does not depend on the thread count or the launch geometry.
constexpr int64_t kChunk = 4096;
constexpr int kMaxOperands = 11;

enum class DType { kFloat32, kFloat64, kBFloat16 };

// Element (i, j) is data[i * row + j * col]. A stride of 0 broadcasts; col is 0 or 1.
struct Mat {
  void* data;
  int64_t row;
  int64_t col;
};

// Row i draws the noise of path first_path + i % paths at step first_step + i / paths.
struct NoiseKey {
  uint64_t seed;
  uint32_t purpose;
  uint32_t iteration;
  uint32_t first_step;
  uint32_t first_path;
  uint32_t paths;
  bool mirror;         // odd paths take the negated noise of the path before them
  float jump;          // c of the three-point law, or 0 for the Gaussian
  uint32_t threshold;  // 2^31 / c^2: the probability of a jump
  // Null, or iterations to add. It lies on the device, so that a CUDA graph can draw new noise.
  const double* later;
};

struct Launch {
  int64_t rows;
  int64_t cols;
  Mat operand[kMaxOperands];
  void* sums;  // (rows, chunks, Op::kSums)
  double scalar[2];
  NoiseKey key;
};

// kFull and kBroadcast operands have the storage type. The others, and the sums, have the compute
// type, which is float32 when the storage is bfloat16.
enum class Shape {
  kFull,       // (rows, cols)
  kBroadcast,  // (rows or 1, cols or 1)
  kPerRow,     // (rows or 1, 1)
  kPerColumn,  // (1, cols)
  kTable       // (Op::kTableRows, cols), contiguous
};

struct Operand {
  const char* name;
  Shape shape;
  bool optional = false;
};

// What an op gets unless it says otherwise. See ops/all.h.
struct RowOp {
  static constexpr int kSums = 0;
  static constexpr int kTableRows = 0;
  static constexpr bool kNoise = false;
  static constexpr bool kAngles = false;
};

// features[i, k] = sum_j weight[k, j] * y[i, j]^p with y = (x - center) * inverse_scale,
// where p = 1 for k < linear and 2 from there on.
struct Projection {
  int64_t rows;
  int64_t cols;
  int64_t linear;
  int64_t features;
  const float* x;
  int64_t x_stride;
  const float* center;
  const float* inverse_scale;
  float* weight;  // (features, cols); the backward pass writes its gradient here
  float* result;  // forward: (slabs, rows, features); backward reads (rows, features)
};
constexpr int64_t kSlab = 1024;
constexpr int64_t kMaxFeatures = 48;

}  // namespace drdm
