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

// `parameters` holds each layer's weight, bias, gain and shift, with None for those it lacks.
inline Perceptron read_perceptron(pybind11::handle input, const pybind11::list& parameters,
                                  const std::string& activation, int sines, pybind11::handle output,
                                  pybind11::handle kept) {
  const Buffer first = cpu_floats(input, "input");
  Perceptron p{{}, int(parameters.size() / 4), read_activation(activation), first.rows};
  first.require(parameters.size() % 4 == 0 && p.layers >= 2 && p.layers <= kMaxLayers,
                "has the wrong number of parameters");
  first.require_shape(first.cols >= 1 && first.cols <= kMaxUnits);
  p.input = dense_floats(input, "input", p.rows, first.cols);
  int units = int(first.cols);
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
