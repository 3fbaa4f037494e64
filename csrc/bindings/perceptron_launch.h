// Turns Python arguments into a checked Perceptron.
#pragma once

#include "bindings/placement.h"
#include "network.h"

namespace drdm {

inline Activation read_activation(const std::string& name) {
  if (name == "silu") return Activation::kSilu;
  if (name == "relu") return Activation::kRelu;
  if (name == "tanh") return Activation::kTanh;
  throw pybind11::value_error("perceptron: there is no activation '" + name + "'");
}

constexpr size_t kEncoderParts = 5;  // weight, center, inverse_scale, gain and shift

inline Encoder read_encoder(const Placement& at, const pybind11::list& parts, size_t first,
                            int linear, int columns) {
  const Buffer weight = at.floats(parts[first], "encoder");
  const int features = int(weight.rows), inputs = int(weight.cols), lead = columns - inputs;
  weight.require_shape(lead >= 0 && linear >= 0 && linear <= features &&
                       lead + features <= kMaxUnits);
  return {lead,
          inputs,
          linear,
          features,
          at.dense(parts[first + 1], "center", 1, inputs),
          at.dense(parts[first + 2], "inverse_scale", 1, inputs),
          at.dense(parts[first], "encoder", features, inputs),
          at.dense(parts[first + 3], "encoder's gain", 1, features, 1),
          at.dense(parts[first + 4], "encoder's shift", 1, features, 1)};
}

// `parameters` holds each layer's weight, bias, gain and shift, with None for those it lacks. If
// there are `linear` features, the encoder's parts follow.
inline Perceptron read_perceptron(const Placement& at, pybind11::handle input,
                                  const pybind11::list& parameters, const std::string& activation,
                                  int sines, int linear, pybind11::handle output,
                                  pybind11::handle kept, pybind11::handle clock) {
  const Buffer& first = at.first;
  const size_t count = parameters.size() - (linear ? kEncoderParts : 0);
  Perceptron p{{}, int(count / 4), read_activation(activation), first.rows};
  first.require(count % 4 == 0 && p.layers >= 2 && p.layers <= kMaxLayers,
                "has the wrong number of parameters");
  const int64_t clocks = clock.is_none() ? 0 : at.floats(clock, "clock").cols;
  first.require_shape(first.cols >= 1 && clocks + first.cols <= kMaxUnits);
  if (clocks) p.clock = at.dense(clock, "clock", p.rows, p.clocks = int(clocks));
  p.input = at.dense(input, "input", p.rows, first.cols);
  int units = p.columns = int(clocks + first.cols);
  if (linear) {
    p.encoder = read_encoder(at, parameters, count, linear, p.columns);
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
      return at.dense(parameters[4 * index + k], name, 1, units, 1);
    };
    if (index || !parameters[0].is_none()) {
      const Buffer weight = at.floats(parameters[4 * index], "weight");
      weight.require_shape(weight.rows >= 1 && weight.rows <= kMaxUnits);
      units = layer.outputs = int(weight.rows);
      layer.weight = at.dense(parameters[4 * index], "weight", units, layer.inputs);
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
  p.output = at.dense(output, "output", p.rows, units);
  const int64_t padded = (p.rows + kTileRowsBound - 1) / kTileRowsBound * kTileRowsBound;
  if (!kept.is_none()) p.kept = at.dense(kept, "kept", padded, p.hidden_units);
  return p;
}

}  // namespace drdm
