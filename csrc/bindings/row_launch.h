// Turns Python arguments into a checked Launch.
#pragma once

#include <array>
#include <cmath>
#include <iterator>
#include <optional>
#include <tuple>

#include "bindings/buffer.h"

namespace drdm {

// seed, purpose, iteration, first_step, first_path, paths, mirror, jump
using KeyFields =
    std::tuple<uint64_t, uint32_t, uint32_t, uint32_t, uint32_t, uint32_t, bool, double>;

inline NoiseKey read_key(const KeyFields& fields, int64_t rows) {
  const auto [seed, purpose, iteration, step, path, paths, mirror, jump] = fields;
  if (paths == 0 || purpose > 255 || step + (rows - 1) / paths >= (1 << 24)) {
    throw pybind11::value_error("a noise key needs paths >= 1, purpose < 2^8 and steps < 2^24");
  }
  if (jump != 0 && !(jump >= 1)) throw pybind11::value_error("the three-point law needs c >= 1");
  const uint32_t threshold = jump == 0 ? 0 : uint32_t(0x1p31 / (jump * jump));
  return {seed, purpose, iteration, step, path, paths, mirror, float(jump), threshold, nullptr};
}

inline bool has_shape(const Buffer& b, Shape shape, int64_t rows, int64_t cols) {
  const bool fits_rows = b.rows == rows || b.rows == 1;
  switch (shape) {
    case Shape::kFull:
      return b.rows == rows && b.cols == cols;
    case Shape::kBroadcast:
      return fits_rows && (b.cols == cols || b.cols == 1);
    case Shape::kPerRow:
      return fits_rows && b.cols == 1;
    case Shape::kPerColumn:
      return b.rows == 1 && b.cols == cols;
    case Shape::kTable:
      return b.cols == cols;
  }
  return false;
}

// `first` is operands[0], which sets the shape, the storage type and the device.
template <class Op>
Launch read_launch(const Buffer& first, const pybind11::list& operands, pybind11::handle sums,
                   std::array<double, 2> scalars, const std::optional<KeyFields>& key,
                   pybind11::handle later) {
  first.require(operands.size() == std::size(Op::kOperands), "has the wrong number of companions");
  first.require_shape(first.cols > 0);
  first.require(key || !Op::kNoise, "needs a noise key");
  const DType compute = first.dtype == DType::kBFloat16 ? DType::kFloat32 : first.dtype;
  Launch launch{first.rows, first.cols, {}, nullptr, {scalars[0], scalars[1]}, {}};
  if (Op::kNoise) launch.key = read_key(*key, first.rows);
  if (Op::kNoise && !later.is_none()) {
    const Buffer b(later, Op::kName, "later");
    b.require_beside(first, DType::kFloat64);
    b.require_dense(1, 1);
    launch.key.later = static_cast<const double*>(b.mat.data);
  }
  for (size_t i = 0; i < operands.size(); ++i) {
    const Operand& operand = Op::kOperands[i];
    if (operand.optional && operands[i].is_none()) continue;
    const Buffer b(operands[i], Op::kName, operand.name);
    const bool stored = operand.shape == Shape::kFull || operand.shape == Shape::kBroadcast;
    b.require_beside(first, stored ? first.dtype : compute);
    b.require_shape(has_shape(b, operand.shape, first.rows, first.cols));
    if (operand.shape == Shape::kTable) b.require_dense(Op::kTableRows, first.cols);
    launch.operand[i] = b.mat;
  }
  if (Op::kSums > 0) {
    const Buffer b(sums, Op::kName, "sums");
    b.require_beside(first, compute);
    b.require_dense(first.rows, (first.cols + kChunk - 1) / kChunk * Op::kSums);
    launch.sums = b.mat.data;
  }
  return launch;
}

}  // namespace drdm
