// What the perceptron's two passes share: activations, LayerNorm and the encoder's inputs, by
// tiles.
#pragma once

#include <type_traits>

#include "cpu/tile.h"
#include "network.h"

namespace drdm {
inline namespace DRDM_TARGET {

static_assert(kTileRowsBound % kTileRows == 0 && kMaxUnits % kTileRows == 0);

struct Response {
  Strip value, slope;
};

template <Activation kKind>
DRDM_INLINE Response respond(const Strip& x) {
  const Strip one = Strip{} + 1.f;
  if constexpr (kKind == Activation::kTanh) {
    const Strip t = hyperbolic_tangent(x);
    return {t, one - t * t};
  } else if constexpr (kKind == Activation::kSilu) {
    const Strip s = hyperbolic_tangent(x * 0.5f) * 0.5f + 0.5f, value = x * s;
    return {value, s + value * (one - s)};
  } else {
    Response r;
    DRDM_UNROLL
    for (int k = 0; k < 2; ++k) {
      r.value.v[k] = x.v[k] < 0.f ? Floats{} : x.v[k];
      r.slope.v[k] = x.v[k] > 0.f ? one.v[k] : Floats{};
    }
    return r;
  }
}

// LayerNorm's (z - mean) * inverse, before its gain and shift.
struct Norm {
  Strip mean, inverse;

  DRDM_INLINE Strip operator()(const Strip& z) const { return (z - mean) * inverse; }
};

// z is a run of strips that need not be aligned.
DRDM_INLINE Strip unit(const float* z, int i) { return load_strip(z + i * kTileRows); }

inline Norm fit_norm(const float* z, int units) {
  const Strip mean = sum_over(units, [=](int i) { return unit(z, i); }) / float(units);
  const Strip squares =
      sum_over(units, [=](int i) { return (unit(z, i) - mean) * (unit(z, i) - mean); });
  return {mean, (Strip{} + 1.f) / square_root(squares / float(units) + kNormEpsilon)};
}

template <Activation kKind, class Slopes>
Norm activate(const Layer layer, const float* z, Strip* values, Slopes slopes) {
  const Norm norm = layer.gain ? fit_norm(z, layer.outputs) : Norm{};
  for (int i = 0; i < layer.outputs; ++i) {
    const Strip x = layer.gain ? norm(unit(z, i)) * layer.gain[i] + layer.shift[i] : unit(z, i);
    Response r;
    if (i < layer.sines) {
      const auto wave = sin_cos(x);
      r = {wave.sin, wave.cos};
    } else {
      r = respond<kKind>(x);
    }
    values[i] = r.value;
    if constexpr (!std::is_null_pointer_v<Slopes>) slopes[i] = r.slope;
  }
  return norm;
}

// Writes the layer's units to `values`, and unless `slopes` is nullptr the activation's slopes.
template <class Slopes>
Norm activate(Activation kind, const Layer& layer, const float* z, Strip* values, Slopes slopes) {
  return (kind == Activation::kSilu ? activate<Activation::kSilu, Slopes>
          : kind == Activation::kRelu
              ? activate<Activation::kRelu, Slopes>
              : activate<Activation::kTanh, Slopes>)(layer, z, values, slopes);
}

DRDM_INLINE float* kept_for(const Perceptron& p, int64_t row, const Layer& layer) {
  return p.kept + row * p.hidden_units + layer.first_unit * kTileRows;
}

// Room for a layer's inputs, and for what read_tile() writes beyond them.
constexpr int kInputRoom = kMaxUnits + kTileRows;

inline void read_input(const Perceptron& p, int64_t row, int rows, Strip* in) {
  const int rest = p.columns - p.clocks;
  if (p.clocks) read_tile(p.clock + row * p.clocks, rows, p.clocks, in);
  read_tile(p.input + row * rest, rows, rest, in + p.clocks);
}

// Reads the input into `in` with the encoder's columns normalised, and squares them.
inline void read_normalised(const Perceptron& p, int64_t row, int rows, Strip* in, Strip* squares) {
  const Encoder e = p.encoder;
  read_input(p, row, rows, in);
  for (int j = 0; j < e.inputs; ++j) {
    const Strip y = in[e.lead + j] = (in[e.lead + j] - e.center[j]) * e.inverse_scale[j];
    squares[j] = y * y;
  }
}

}  // namespace DRDM_TARGET
}  // namespace drdm
