// The general network, as the bindings hand it to the kernels. drdm_fast/ops/wide.py defines it.
#pragma once

#include <cstdint>

namespace drdm {

constexpr float kBend = 0.03f, kFirstSharpness = 2.f;

// A dense matrix, and where its gradient lies among all the weights'.
struct Weights {
  const float* data;
  int rows, cols;
  int64_t first;
};

struct Wide {
  // These multiply the inputs or a layer's units,
  Weights first, pool, pool_square, second, bend;
  // and these the terms of the clock.
  Weights gain, bias, output, second_bias, second_output, linear, quadratic, level, pool_gain,
      pool_bias;
  int sines;  // so many of the first units take sin for their activation, and the others silu
  int64_t rows, parameters;
  const float *center, *inverse_scale;  // (1, inputs)
  const float *clock, *x;               // (rows, terms) and (rows, inputs)
  // (rows, 1) and (rows, inputs), or null for no slopes. The backward pass reads their gradients.
  float *values, *slopes;
  // (rows, 2), or null. With them, the values and slopes are targets, and the loss is the sum of
  // the squared misses times these weights. Slopes then count in the scaled inputs.
  const float* loss_weights;
  float* grads;  // null in the forward pass; (shares, parameters) zeros, one row for each thread
};

}  // namespace drdm
