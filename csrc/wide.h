// The general network, as the bindings hand it to the kernels. drdm_fast/ops/wide.py defines it.
#pragma once

#include <cstdint>

namespace drdm {

constexpr float kBend = 0.03f, kFirstSharpness = 2.f, kSoonest = 0.02f;
constexpr int kUsualTerms = 5;  // of the clock, which follow from the time that is left
constexpr int kWideRows = 32;   // the most in a tile, on any device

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
  const float *times, *x;               // (rows, 1 + any further terms) and (rows, inputs)
  // (rows, 1) and (rows, inputs), or null for no slopes. The backward pass reads their gradients.
  float *values, *slopes;
  // (rows, 2), or null. With them, the values and slopes are targets, and the loss is the sum of
  // the squared misses times these weights. Slopes then count in the scaled inputs.
  const float* loss_weights;
  bool rough;    // The terms of the layers' gradients may be products of bfloat16 numbers.
  int shares;    // of the rows, which are worked on side by side
  float* room;   // (shares, kWideRows * wide_units), for their WideUnits
  float* grads;  // null in the forward pass; (shares, parameters) zeros
};

struct WideSizes {
  int inputs, width, narrow, pooled, terms;
};

inline WideSizes sizes_of(const Wide& w) {
  return {w.first.cols, w.first.rows, w.second.rows, w.pool.rows, w.gain.cols};
}

// What a tile of rows holds on its way through the network: a number for each unit and row. A name
// that begins with `d_` is a tangent, and one with `of_` is the loss's gradient in what follows.
template <class Units>
struct WideUnits : WideSizes {
  Units times, clock, loss_weights, value, of_value;
  // The inputs are scaled, and then bent into y. `square` is (y^2 - 1) / 2.
  Units scaled, level, fading, y, square, linear, quadratic;
  Units d_scaled, d_y, d_square, of_y, of_dy, of_square, of_dsquare;
  // The first layer has z = bias + u * gain, and the soft maximum of the p as its last unit.
  Units u, gain, h, slope, curvature, output, d_u, d_h, of_u, of_du, of_h, of_dh;
  Units p, shares, d_p, of_p, of_dp, sharpness;
  // The second layer.
  Units z, deep, deep_slope, deep_curvature, deep_output, d_z, of_z, of_dz;
  Units one, other;  // for what is used at once

  // `take(count)` gives room for so many units. Each has whole panels, for the CPU's transposes.
  template <class Take>
  WideUnits(const WideSizes& sizes, Take take) : WideSizes(sizes) {
    const auto give = [&](int count, auto&... each) {
      ((each = take((count + kWideRows - 1) / kWideRows * kWideRows)), ...);
    };
    const int most = inputs > width ? inputs : width;
    give(terms, times, clock, loss_weights, value, of_value, sharpness);
    give(inputs, scaled, level, fading, y, square, linear, quadratic);
    give(inputs, d_scaled, d_y, d_square, of_y, of_dy, of_square, of_dsquare);
    give(width + 1, u, gain, h, slope, curvature, output, d_u, d_h, of_u, of_du, of_h, of_dh);
    give(pooled, p, shares, d_p, of_p, of_dp);
    give(narrow, z, deep, deep_slope, deep_curvature, deep_output, d_z, of_z, of_dz);
    give((most > narrow ? most : narrow) + 1, one, other);
  }
};

// A layer's inputs and their tangents, with the loss's gradients in its results for each.
template <class Units>
struct OuterPairs {
  Units of, in, of_d, d_in;
};

constexpr int kAdds = 1, kTransposed = 2;  // the variants of a layer's product

inline int64_t wide_units(const WideSizes& sizes) {
  int64_t total = 0;
  WideUnits<int64_t>(sizes, [&](int count) { return total += count; });
  return total;
}

}  // namespace drdm
