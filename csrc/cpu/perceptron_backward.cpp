// Takes a block of rows at a time back through the layers. A weight's gradient is a sum over rows,
// so a block of several tiles reads and writes it far less often than single tiles would.
#include <algorithm>

#include "cpu/kernels.h"
#include "cpu/layers.h"
#include "cpu/parallel.h"

namespace drdm::DRDM_KERNELS {
namespace {

constexpr int kBlockRows = 96, kBlockTiles = kBlockRows / kTileRows;

// The rows of one block. Lanes beyond the last have a gradient of zero, and so add nothing.
struct Rows {
  int64_t first;
  int count;

  int tiles() const { return (count + kTileRows - 1) / kTileRows; }
  int64_t first_of(int tile) const { return first + tile * kTileRows; }
  int count_of(int tile) const { return clamped(count - tile * kTileRows, kTileRows); }
};

// A number for each unit and row, unit by unit. An odd stride spreads a tile over the cache's sets.
struct ByUnit {
  static constexpr int kStride = kBlockTiles | 1;
  Strip strips[kMaxUnits][kStride];

  struct Tile {
    Strip* first;
    DRDM_INLINE Strip& operator[](int unit) const { return first[unit * kStride]; }
  };
  Tile tile(int index, int first_unit = 0) { return {&strips[first_unit][index]}; }
  Factor factor(int first_unit, int units, const Rows& rows) const {
    const float* data = reinterpret_cast<const float*>(strips[first_unit]);
    return {data, kStride * kTileRows, 1, units, rows.tiles() * kTileRows};
  }
};

// The inputs of a layer row by row, in panels of kTileRows inputs.
struct ByRow {
  Strip panels[kMaxUnits / kTileRows][kBlockRows];

  // `y` must have room for whole panels.
  void put(int tile, Strip* y, int inputs) {
    // transpose() reads whole panels, and stale subnormal numbers there would be slow.
    for (int i = inputs; i % kTileRows; ++i) y[i] = Strip{};
    for (int col = 0; col < inputs; col += kTileRows) {
      transpose(y + col, panels[col / kTileRows] + tile * kTileRows);
    }
  }

  // grads(i, j) += the sum over rows of grad_z(i, row) y(row, j).
  void add_weight_grads(const Factor& grad_z, int inputs, float* grads) const {
    for (int col = 0; col < inputs; col += kTileRows) {
      const int count = clamped(inputs - col, kTileRows);
      multiply(grad_z, panels[col / kTileRows],
               [=](int i, const Strip& sum) __attribute__((always_inline)) {
                 float* grad = grads + i * inputs + col;
                 store_strip(grad, load_strip(grad, count) + sum, count);
               });
    }
  }
};

// Turns the gradient for LayerNorm's output into that for z. The gradients for the gain and the
// shift are added to `sums`, lane by lane.
void pull_through_norm(const Layer layer, const Norm norm, const float* z, ByUnit::Tile grad,
                       Floats (*sums)[2]) {
  const int units = layer.outputs;
  Strip sum{}, moment{};
  for (int i = 0; i < units; ++i) {
    const Strip product = grad[i] * norm(unit(z, i));
    sums[i][0] += product.v[0] + product.v[1];
    sums[i][1] += grad[i].v[0] + grad[i].v[1];
    sum = sum + grad[i] * layer.gain[i];
    moment = moment + product * layer.gain[i];
  }
  sum = sum / float(units);
  moment = moment / float(units);
  for (int i = 0; i < units; ++i) {
    grad[i] = (grad[i] * layer.gain[i] - sum - norm(unit(z, i)) * moment) * norm.inverse;
  }
}

// The first layer's inputs: the rows themselves, or their leading columns and the kept features.
void read_first_inputs(const Perceptron& p, int64_t row, int rows, Strip* y) {
  const Encoder& e = p.encoder;
  if (!e.features) return read_input(p, row, rows, y);
  for (int i = 0; i < e.lead; ++i) {
    float column[kTileRows] = {};
    const int stride = i < p.clocks ? p.clocks : p.columns - p.clocks;
    const float* first = i < p.clocks ? p.clock + i : p.input + i - p.clocks;
    for (int k = 0; k < rows; ++k) column[k] = first[(row + k) * stride];
    y[i] = load_strip(column);
  }
  __builtin_memcpy(y + e.lead, p.kept + row * p.hidden_units, e.features * sizeof *y);
}

// From the gradient for one layer's z, in `grad`, to that for the layer before, in `below`.
void pull_through_layer(const Perceptron& p, int index, const Rows& rows, ByUnit& grad,
                        ByUnit& below, ByRow& inputs, float* grads) {
  const Layer layer = p.layer[index], before = p.layer[index ? index - 1 : 0];
  const bool onward = index || p.grad_input || p.encoder.features, normed = index && before.gain;
  Strip y[kInputRoom];
  Floats norm_sums[kMaxUnits][2];
  if (normed) __builtin_memset(norm_sums, 0, before.outputs * sizeof *norm_sums);
  for (int tile = 0; tile < rows.tiles(); ++tile) {
    const float* z = kept_for(p, rows.first_of(tile), before);
    const ByUnit::Tile out = below.tile(tile);
    const Norm norm = index ? activate(p.activation, before, z, y, out) : Norm{};
    if (grads && !index) read_first_inputs(p, rows.first_of(tile), rows.count_of(tile), y);
    if (grads) inputs.put(tile, y, layer.inputs);
    if (!onward) continue;
    // The next tile's z comes from memory while this one is multiplied.
    const float* next = z + (tile + 1 < rows.tiles()) * kTileRows * p.hidden_units;
    multiply({layer.weight, 1, layer.inputs, layer.inputs, layer.outputs}, grad.tile(tile),
             [=](int i, const Strip& sum) __attribute__((always_inline)) {
               out[i] = index ? sum * out[i] : sum;
               if (index) __builtin_prefetch(next + i * kTileRows, 0, 2);
             });
    if (normed) pull_through_norm(before, norm, z, out, norm_sums);
  }
  if (!grads) return;
  float *weight = grads + layer.first_parameter, *bias = weight + layer.inputs * layer.outputs;
  inputs.add_weight_grads(grad.factor(0, layer.outputs, rows), layer.inputs, weight);
  for (int i = 0; i < layer.outputs; ++i) {
    bias[i] += sum_lanes(sum_over(rows.tiles(), [&](int tile) { return grad.strips[i][tile]; }));
  }
  for (int i = 0; normed && i < before.outputs; ++i) {  // Its gain and shift precede this weight.
    weight[i - 2 * before.outputs] += sum_lanes(norm_sums[i][0]);
    weight[i - before.outputs] += sum_lanes(norm_sums[i][1]);
  }
}

// Takes the gradient for the first layer's inputs, in `grad`, back through the encoder.
void pull_through_encoder(const Perceptron& p, const Rows& rows, ByUnit& grad, ByRow& inputs,
                          float* grads) {
  const Encoder e = p.encoder;
  const int quadratic = e.features - e.linear;
  Strip in[kInputRoom], squares[kMaxUnits], *y = in + e.lead;
  for (int tile = 0; tile < rows.tiles(); ++tile) {
    const ByUnit::Tile features = grad.tile(tile, e.lead);
    for (int i = 0; i < e.features; ++i) features[i] = features[i] * e.gain[i];
    read_normalised(p, rows.first_of(tile), rows.count_of(tile), in, squares);
    if (grads) inputs.put(tile, y, e.inputs);
    if (!p.grad_input) continue;
    multiply({e.weight + e.linear * e.inputs, 1, e.inputs, e.inputs, quadratic},
             grad.tile(tile, e.lead + e.linear),
             [=](int j, const Strip& sum) { y[j] = y[j] * sum * 2.f; });
    multiply({e.weight, 1, e.inputs, e.inputs, e.linear}, features,
             [=](int j, const Strip& sum) { y[j] = (y[j] + sum) * e.inverse_scale[j]; });
    for (int i = 0; i < e.lead; ++i) in[i] = grad.strips[i][tile];
    write_tile(in, rows.count_of(tile), p.columns, p.grad_input + rows.first_of(tile) * p.columns);
  }
  if (!grads) return;
  inputs.add_weight_grads(grad.factor(e.lead, e.linear, rows), e.inputs, grads);
  for (int col = 0; col < e.inputs; col += kTileRows) {
    Strip* panel = inputs.panels[col / kTileRows];
    for (int k = 0; k < rows.tiles() * kTileRows; ++k) panel[k] = panel[k] * panel[k];
  }
  inputs.add_weight_grads(grad.factor(e.lead + e.linear, quadratic, rows), e.inputs,
                          grads + e.linear * e.inputs);
}

void backward_block(const Perceptron& p, const Rows& rows, float* grads) {
  const int outputs = p.layer[p.layers - 1].outputs;
  ByUnit buffers[2], *grad = buffers, *below = buffers + 1;
  ByRow inputs;
  Strip strips[kMaxUnits];
  for (int tile = 0; tile < rows.tiles(); ++tile) {
    read_tile(p.output + rows.first_of(tile) * outputs, rows.count_of(tile), outputs, strips);
    for (int i = 0; i < outputs; ++i) grad->strips[i][tile] = strips[i];
  }
  for (int index = p.layers - 1; index >= 0 && p.layer[index].weight; --index) {
    pull_through_layer(p, index, rows, *grad, *below, inputs, grads);
    std::swap(grad, below);
  }
  if (p.encoder.features) return pull_through_encoder(p, rows, *grad, inputs, grads);
  for (int tile = 0; p.grad_input && tile < rows.tiles(); ++tile) {
    for (int i = 0; i < p.columns; ++i) strips[i] = grad->strips[i][tile];
    write_tile(strips, rows.count_of(tile), p.columns,
               p.grad_input + rows.first_of(tile) * p.columns);
  }
}

}  // namespace

// Shares of the rows are fixed, so the sums do not depend on which thread runs which.
void perceptron_backward(const Perceptron& p, int threads) {
  const int64_t tiles = (p.rows + kTileRows - 1) / kTileRows;
  parallel_for(threads, threads, [&](int64_t share) {
    const int64_t end = std::min(p.rows, tiles * (share + 1) / threads * kTileRows);
    for (int64_t row = tiles * share / threads * kTileRows; row < end; row += kBlockRows) {
      backward_block(p, {row, clamped(end - row, kBlockRows)},
                     p.grads ? p.grads + share * p.parameters : nullptr);
    }
  });
}

}  // namespace drdm::DRDM_KERNELS
