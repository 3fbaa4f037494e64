// A small fully connected network, as the bindings hand it to the kernels.
#pragma once

#include <cstdint>

namespace drdm {

constexpr int kMaxUnits = 256;  // of a layer's inputs and of its outputs
constexpr int kMaxLayers = 16;
constexpr float kNormEpsilon = 1e-5f;  // torch.nn.LayerNorm's
constexpr int kTileRowsBound = 32;     // a multiple of the rows in a tile, on every device

enum class Activation { kSilu, kRelu, kTanh };

// z = weight y + bias; then, in a hidden layer, LayerNorm if there is a gain, and the activation.
// Only the first layer may lack a weight and bias, and then z = y.
struct Layer {
  int inputs, outputs;
  int sines;  // this many of the first units take sin for their activation
  const float *weight, *bias, *gain, *shift;
  int64_t first_unit;       // hidden units in the layers before
  int64_t first_parameter;  // in a gradient, which holds weight, bias, gain and shift in turn
};

// Replaces all but the first `lead` columns x of the input by gain * (weight y^p) + shift, where
// y = (x - center) * inverse_scale, and p is 1 for the first `linear` features and 2 after them.
// Its features lead the hidden units that are kept, and its weight leads the parameters.
struct Encoder {
  int lead, inputs, linear, features;
  const float *center, *inverse_scale, *weight, *gain, *shift;
};

// A matrix with the bases of its two sides and their running covariances. Either side may be null.
struct Rotation {
  int rows, cols;
  float *matrix, *scratch, *basis[2], *covariance[2];
};

struct Perceptron {
  Layer layer[kMaxLayers];
  int layers;
  Activation activation;
  int64_t rows, hidden_units, parameters;
  Encoder encoder;  // absent if it has no features
  int columns;
  const float* input;  // (rows, columns - clocks)
  float* output;       // (rows, outputs); the backward pass reads its gradient here
  float* kept;         // every hidden z, tile by tile; the forward pass may go without
  float* grad_input;   // or null
  float* grads;  // or null; (shares, parameters) zeros; each share of the rows adds to its own
  // The input's first columns may stand apart, which saves the caller a copy of the others.
  int clocks;
  const float* clock;  // (rows, clocks)
};

}  // namespace drdm
