// Takes one tile of rows at a time through every layer, so that products, biases, LayerNorm and
// activations all work in the cache.
#include "cpu/kernels.h"
#include "cpu/tile.h"

namespace drdm::DRDM_KERNELS {
namespace {

static_assert(kTileRowsBound % kTileRows == 0 && kMaxUnits % kTileRows == 0);
constexpr float kNormEpsilon = 1e-5f;  // torch.nn.LayerNorm's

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

void forward_tile(const Perceptron& p, int64_t row) {
  const int rows = clamped(p.rows - row, kTileRows), last = p.layers - 1;
  Strip y[kMaxUnits], scratch[kMaxUnits];
  read_tile(p.input + row * p.layer[0].inputs, rows, p.layer[0].inputs, y);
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

void add_affine_grads(const Layer& layer, const Strip* y, const Strip* grad_z, float* grads) {
  const int inputs = layer.inputs, outputs = layer.outputs;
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
  for (int i = 0; i < outputs; ++i) grads[outputs * inputs + i] += sum_lanes(grad_z[i]);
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
  Strip y[kMaxUnits], buffers[2][kMaxUnits];
  Strip *grad = buffers[0], *below = buffers[1];
  read_tile(p.output + row * outputs, rows, outputs, grad);
  for (int index = p.layers - 1; index >= 0 && p.layer[index].weight; --index) {
    const Layer &layer = p.layer[index], &before = p.layer[index ? index - 1 : 0];
    const float* z = kept_for(p, row, before);
    Norm norm{};
    if (index) {
      norm = activate<true>(p.activation, before, z, y, below);
    } else {
      read_tile(p.input + row * layer.inputs, rows, layer.inputs, y);
    }
    // transpose() reads whole blocks, and stale subnormal numbers there would be slow.
    for (int i = layer.inputs; i % kTileRows; ++i) y[i] = Strip{};
    if (grads) add_affine_grads(layer, y, grad, grads + layer.first_parameter);
    if (!index && !p.grad_input) return;
    multiply({layer.weight, 1, layer.inputs, layer.inputs, layer.outputs}, grad,
             [=](int i, const Strip& sum) { below[i] = index ? sum * below[i] : sum; });
    if (index && before.gain) {
      float* own = grads ? grads + layer.first_parameter - 2 * before.outputs : nullptr;
      pull_through_norm(before, norm, z, below, own);
    }
    std::swap(grad, below);
  }
  const int inputs = p.layer[0].inputs;
  if (p.grad_input) write_tile(grad, rows, inputs, p.grad_input + row * inputs);
}

}  // namespace

void perceptron(const Perceptron& p, int threads) {
#pragma omp parallel for num_threads(threads) if (p.rows > 2 * kTileRowsBound)
  for (int64_t row = 0; row < p.rows; row += kTileRows) forward_tile(p, row);
}

// Shares of the rows are fixed, so the sums do not depend on which thread runs which.
void perceptron_backward(const Perceptron& p, int threads) {
  const int64_t tiles = (p.rows + kTileRows - 1) / kTileRows;
#pragma omp parallel for num_threads(threads)
  for (int share = 0; share < threads; ++share) {
    for (int64_t tile = tiles * share / threads; tile < tiles * (share + 1) / threads; ++tile) {
      backward_tile(p, tile * kTileRows, p.grads ? p.grads + share * p.parameters : nullptr);
    }
  }
}

}  // namespace drdm::DRDM_KERNELS
