// A small fully connected network, as the bindings hand it to the CPU kernels.
#pragma once

#include <cstdint>

namespace drdm {

constexpr int kMaxUnits = 256;  // of a layer's inputs and of its outputs
constexpr int kMaxLayers = 16;
constexpr int kTileRowsBound = 32;  // a multiple of the rows in a tile, for every instruction set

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

struct Perceptron {
  Layer layer[kMaxLayers];
  int layers;
  Activation activation;
  int64_t rows, hidden_units, parameters;
  const float* input;  // (rows, layer[0].inputs)
  float* output;       // (rows, outputs); the backward pass reads its gradient here
  float* kept;         // every hidden z, tile by tile; the forward pass may go without
  float* grad_input;   // or null
  float* grads;        // or null; (threads, parameters) zeros, to which each thread adds its share
};

}  // namespace drdm
