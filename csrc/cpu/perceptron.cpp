// Takes one tile of rows at a time through every layer, so that products, biases, LayerNorm and
// activations all work in the cache.
#include <initializer_list>

#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "cpu/tile.h"

namespace drdm::DRDM_KERNELS {
namespace {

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

DRDM_INLINE Norm fit_norm(const float* z, int units) {
  Strip sum{}, squares{};
  for (int i = 0; i < units; ++i) sum = sum + unit(z, i);
  const Strip mean = sum / float(units);
  for (int i = 0; i < units; ++i) squares = squares + (unit(z, i) - mean) * (unit(z, i) - mean);
  return {mean, (Strip{} + 1.f) / square_root(squares / float(units) + kNormEpsilon)};
}

template <Activation kKind, bool kSlopes>
Norm activate(const Layer layer, const float* z, Strip* values, Strip* slopes) {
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
    if (kSlopes) slopes[i] = r.slope;
  }
  return norm;
}

template <bool kSlopes>
Norm activate(Activation kind, const Layer& layer, const float* z, Strip* values, Strip* slopes) {
  return (kind == Activation::kSilu ? activate<Activation::kSilu, kSlopes>
          : kind == Activation::kRelu
              ? activate<Activation::kRelu, kSlopes>
              : activate<Activation::kTanh, kSlopes>)(layer, z, values, slopes);
}

DRDM_INLINE float* kept_for(const Perceptron& p, int64_t row, const Layer& layer) {
  return p.kept + row * p.hidden_units + layer.first_unit * kTileRows;
}

// Reads the input into `in` with the encoder's columns normalised, and squares them.
void read_normalised(const Perceptron& p, int64_t row, int rows, Strip* in, Strip* squares) {
  const Encoder e = p.encoder;
  read_tile(p.input + row * p.columns, rows, p.columns, in);
  for (int j = 0; j < e.inputs; ++j) {
    const Strip y = in[e.lead + j] = (in[e.lead + j] - e.center[j]) * e.inverse_scale[j];
    squares[j] = y * y;
  }
}

void encode(const Perceptron& p, int64_t row, int rows, Strip* out) {
  const Encoder e = p.encoder;
  Strip in[kMaxUnits], squares[kMaxUnits];
  read_normalised(p, row, rows, in, squares);
  for (int i = 0; i < e.lead; ++i) out[i] = in[i];
  for (const int square : {0, 1}) {
    const int first = square * e.linear, count = square ? e.features - e.linear : e.linear;
    multiply({e.weight + first * e.inputs, e.inputs, 1, count, e.inputs},
             square ? squares : in + e.lead, [=](int i, const Strip& sum) {
               out[e.lead + first + i] = sum * e.gain[first + i] + e.shift[first + i];
             });
  }
  if (p.kept)
    __builtin_memcpy(p.kept + row * p.hidden_units, out + e.lead, e.features * sizeof *out);
}

void forward_tile(const Perceptron& p, int64_t row) {
  const int rows = clamped(p.rows - row, kTileRows), last = p.layers - 1;
  Strip y[kMaxUnits], scratch[kMaxUnits];
  p.encoder.features ? encode(p, row, rows, y)
                     : read_tile(p.input + row * p.columns, rows, p.columns, y);
  for (int index = 0; index <= last; ++index) {
    const Layer layer = p.layer[index];
    float* z = p.kept && index < last ? kept_for(p, row, layer) : reinterpret_cast<float*>(scratch);
    if (layer.weight) {
      multiply(
          {layer.weight, layer.inputs, 1, layer.outputs, layer.inputs}, y,
          [=](int i, const Strip& sum) { store_strip(z + i * kTileRows, sum + layer.bias[i]); });
    } else {
      __builtin_memcpy(z, y, layer.outputs * sizeof(Strip));
    }
    if (index < last) activate<false>(p.activation, layer, z, y, nullptr);
  }
  const int outputs = p.layer[last].outputs;
  write_tile(scratch, rows, outputs, p.output + row * outputs);
}

// `y` must have room for whole blocks of strips.
void add_weight_grads(int inputs, int outputs, Strip* y, const Strip* grad_z, float* grads) {
  if (outputs == 1 || inputs <= 2) {  // too thin to pay for a transpose
    for (int i = 0; i < outputs; ++i) {
      for (int j = 0; j < inputs; ++j) grads[i * inputs + j] += sum_lanes(grad_z[i] * y[j]);
    }
    return;
  }
  // transpose() reads whole blocks, and stale subnormal numbers there would be slow.
  for (int i = inputs; i % kTileRows; ++i) y[i] = Strip{};
  const Factor by_row{reinterpret_cast<const float*>(grad_z), kTileRows, 1, outputs, kTileRows};
  for (int col = 0; col < inputs; col += kTileRows) {
    Strip block[kTileRows];
    transpose(y + col, block);
    const int count = clamped(inputs - col, kTileRows);
    multiply(by_row, block, [=](int i, const Strip& sum) __attribute__((always_inline)) {
      float* grad = grads + i * inputs + col;
      store_strip(grad, load_strip(grad, count) + sum, count);
    });
  }
}

// Takes the gradient for the first layer's inputs, in `grad`, back through the encoder.
void pull_through_encoder(const Perceptron& p, int64_t row, int rows, Strip* grad, Strip* in,
                          Strip* squares, float* grads) {
  const Encoder e = p.encoder;
  const int quadratic = e.features - e.linear;
  Strip *features = grad + e.lead, *y = in + e.lead;
  for (int i = 0; i < e.features; ++i) features[i] = features[i] * e.gain[i];
  if (grads) {
    add_weight_grads(e.inputs, e.linear, y, features, grads);
    add_weight_grads(e.inputs, quadratic, squares, features + e.linear,
                     grads + e.linear * e.inputs);
  }
  if (!p.grad_input) return;
  multiply({e.weight + e.linear * e.inputs, 1, e.inputs, e.inputs, quadratic}, features + e.linear,
           [=](int j, const Strip& sum) { y[j] = y[j] * sum * 2.f; });
  multiply({e.weight, 1, e.inputs, e.inputs, e.linear}, features,
           [=](int j, const Strip& sum) { y[j] = (y[j] + sum) * e.inverse_scale[j]; });
  for (int i = 0; i < e.lead; ++i) in[i] = grad[i];
  write_tile(in, rows, p.columns, p.grad_input + row * p.columns);
}

// Turns the gradient for LayerNorm's output into that for z. `grads` is for the gain and shift.
void pull_through_norm(const Layer layer, const Norm norm, const float* z, Strip* grad,
                       float* grads) {
  const int units = layer.outputs;
  Strip sum{}, moment{};
  for (int i = 0; i < units; ++i) {
    const Strip product = grad[i] * norm(unit(z, i));
    if (grads) {
      grads[i] += sum_lanes(product);
      grads[units + i] += sum_lanes(grad[i]);
    }
    sum = sum + grad[i] * layer.gain[i];
    moment = moment + product * layer.gain[i];
  }
  sum = sum / float(units);
  moment = moment / float(units);
  for (int i = 0; i < units; ++i) {
    grad[i] = (grad[i] * layer.gain[i] - sum - norm(unit(z, i)) * moment) * norm.inverse;
  }
}

// Lanes beyond the last row have a gradient of zero, and so add nothing to the parameters'.
void backward_tile(const Perceptron& p, int64_t row, float* grads) {
  const int rows = clamped(p.rows - row, kTileRows), outputs = p.layer[p.layers - 1].outputs;
  const Encoder& e = p.encoder;
  Strip y[kMaxUnits], buffers[2][kMaxUnits], in[kMaxUnits + kTileRows], squares[kMaxUnits];
  Strip *grad = buffers[0], *below = buffers[1];
  read_tile(p.output + row * outputs, rows, outputs, grad);
  for (int index = p.layers - 1; index >= 0 && p.layer[index].weight; --index) {
    const Layer &layer = p.layer[index], &before = p.layer[index ? index - 1 : 0];
    const float* z = kept_for(p, row, before);
    Norm norm{};
    if (index) {
      norm = activate<true>(p.activation, before, z, y, below);
    } else if (e.features) {
      read_normalised(p, row, rows, in, squares);
      for (int i = 0; i < e.lead; ++i) y[i] = in[i];
      __builtin_memcpy(y + e.lead, p.kept + row * p.hidden_units, e.features * sizeof *y);
    } else if (grads) {
      read_tile(p.input + row * p.columns, rows, p.columns, y);
    }
    if (grads) {
      float *weight = grads + layer.first_parameter, *bias = weight + layer.inputs * layer.outputs;
      add_weight_grads(layer.inputs, layer.outputs, y, grad, weight);
      for (int i = 0; i < layer.outputs; ++i) bias[i] += sum_lanes(grad[i]);
    }
    if (!index && !p.grad_input && !e.features) return;
    multiply({layer.weight, 1, layer.inputs, layer.inputs, layer.outputs}, grad,
             [=](int i, const Strip& sum) { below[i] = index ? sum * below[i] : sum; });
    if (index && before.gain) {
      float* own = grads ? grads + layer.first_parameter - 2 * before.outputs : nullptr;
      pull_through_norm(before, norm, z, below, own);
    }
    std::swap(grad, below);
  }
  if (e.features) return pull_through_encoder(p, row, rows, grad, in, squares, grads);
  if (p.grad_input) write_tile(grad, rows, p.columns, p.grad_input + row * p.columns);
}

}  // namespace

void perceptron(const Perceptron& p, int threads) {
  parallel_for((p.rows + kTileRows - 1) / kTileRows, p.rows > 2 * kTileRowsBound ? threads : 1,
               [&](int64_t tile) { forward_tile(p, tile * kTileRows); });
}

// Shares of the rows are fixed, so the sums do not depend on which thread runs which.
void perceptron_backward(const Perceptron& p, int threads) {
  const int64_t tiles = (p.rows + kTileRows - 1) / kTileRows;
  parallel_for(threads, threads, [&](int64_t share) {
    for (int64_t tile = tiles * share / threads; tile < tiles * (share + 1) / threads; ++tile) {
      backward_tile(p, tile * kTileRows, p.grads ? p.grads + share * p.parameters : nullptr);
    }
  });
}

}  // namespace drdm::DRDM_KERNELS
