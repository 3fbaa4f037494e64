// Takes one tile of rows at a time through every layer, so that products, biases, LayerNorm and
// activations all work in the cache.
#include <initializer_list>

#include "cpu/kernels.h"
#include "cpu/layers.h"
#include "cpu/parallel.h"

namespace drdm::DRDM_KERNELS {
namespace {

void encode(const Perceptron& p, int64_t row, int rows, Strip* out) {
  const Encoder e = p.encoder;
  Strip in[kInputRoom], squares[kMaxUnits];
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
  Strip y[kInputRoom], scratch[kMaxUnits];
  p.encoder.features ? encode(p, row, rows, y) : read_input(p, row, rows, y);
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
    if (index < last) activate(p.activation, layer, z, y, nullptr);
  }
  const int outputs = p.layer[last].outputs;
  write_tile(scratch, rows, outputs, p.output + row * outputs);
}

}  // namespace

void perceptron(const Perceptron& p, int threads) {
  parallel_for((p.rows + kTileRows - 1) / kTileRows, p.rows > 2 * kTileRowsBound ? threads : 1,
               [&](int64_t tile) { forward_tile(p, tile * kTileRows); });
}

}  // namespace drdm::DRDM_KERNELS
