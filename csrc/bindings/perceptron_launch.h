// Turns Python arguments into a checked Perceptron.
#pragma once

#include "bindings/buffer.h"
#include "cpu/perceptron.h"

namespace drdm {

inline Buffer cpu_floats(pybind11::handle capsule, const char* name, int dimensions = 2) {
  const Buffer b(capsule, "perceptron", name, dimensions);
  b.require(b.device_type == kCpuDevice, "must be on the CPU");
  b.require_beside(b, DType::kFloat32);
  return b;
}

inline float* dense_floats(pybind11::handle capsule, const char* name, int64_t rows, int64_t cols,
                           int dimensions = 2) {
  const Buffer b = cpu_floats(capsule, name, dimensions);
  b.require_dense(rows, cols);
  return static_cast<float*>(b.mat.data);
}

inline Activation read_activation(const std::string& name) {
  if (name == "silu") return Activation::kSilu;
  if (name == "relu") return Activation::kRelu;
  if (name == "tanh") return Activation::kTanh;
  throw pybind11::value_error("perceptron: there is no activation '" + name + "'");
}

constexpr size_t kEncoderParts = 5;  // weight, center, inverse_scale, gain and shift

inline Encoder read_encoder(const pybind11::list& parts, size_t first, int linear, int columns) {
  const Buffer weight = cpu_floats(parts[first], "encoder");
  const int features = int(weight.rows), inputs = int(weight.cols), lead = columns - inputs;
  weight.require_shape(lead >= 0 && linear >= 0 && linear <= features &&
                       lead + features <= kMaxUnits);
  return {lead,
          inputs,
          linear,
          features,
          dense_floats(parts[first + 1], "center", 1, inputs),
          dense_floats(parts[first + 2], "inverse_scale", 1, inputs),
          dense_floats(parts[first], "encoder", features, inputs),
          dense_floats(parts[first + 3], "encoder's gain", 1, features, 1),
          dense_floats(parts[first + 4], "encoder's shift", 1, features, 1)};
}

// `parameters` holds each layer's weight, bias, gain and shift, with None for those it lacks. If
// there are `linear` features, the encoder's parts follow.
inline Perceptron read_perceptron(pybind11::handle input, const pybind11::list& parameters,
                                  const std::string& activation, int sines, int linear,
                                  pybind11::handle output, pybind11::handle kept) {
  const Buffer first = cpu_floats(input, "input");
  const size_t count = parameters.size() - (linear ? kEncoderParts : 0);
  Perceptron p{{}, int(count / 4), read_activation(activation), first.rows};
  first.require(count % 4 == 0 && p.layers >= 2 && p.layers <= kMaxLayers,
                "has the wrong number of parameters");
  first.require_shape(first.cols >= 1 && first.cols <= kMaxUnits);
  p.input = dense_floats(input, "input", p.rows, first.cols);
  int units = p.columns = int(first.cols);
  if (linear) {
    p.encoder = read_encoder(parameters, count, linear, p.columns);
    first.require(!parameters[0].is_none(), "needs a first layer after its encoder");
    p.hidden_units = p.encoder.features;
    p.parameters = p.encoder.features * p.encoder.inputs;
    units = p.encoder.lead + p.encoder.features;
  }
  for (int index = 0; index < p.layers; ++index) {
    Layer& layer = p.layer[index];
    layer = {units, units, index ? 0 : sines, {}, {}, {}, {}, p.hidden_units, p.parameters};
    const auto vector = [&](int k, const char* name) {
      p.parameters += units;
      return dense_floats(parameters[4 * index + k], name, 1, units, 1);
    };
    if (index || !parameters[0].is_none()) {
      const Buffer weight = cpu_floats(parameters[4 * index], "weight");
      weight.require_shape(weight.rows >= 1 && weight.rows <= kMaxUnits);
      units = layer.outputs = int(weight.rows);
      layer.weight = dense_floats(parameters[4 * index], "weight", units, layer.inputs);
      p.parameters += units * layer.inputs;
      layer.bias = vector(1, "bias");
    }
    const bool hidden = index + 1 < p.layers;
    if (!parameters[4 * index + 2].is_none()) {
      first.require(hidden, "cannot have its output normalised");
      layer.gain = vector(2, "gain");
      layer.shift = vector(3, "shift");
    }
    p.hidden_units += hidden * units;
  }
  p.output = dense_floats(output, "output", p.rows, units);
  const int64_t padded = (p.rows + kTileRowsBound - 1) / kTileRowsBound * kTileRowsBound;
  if (!kept.is_none()) p.kept = dense_floats(kept, "kept", padded, p.hidden_units);
  return p;
}

}  // namespace drdm
