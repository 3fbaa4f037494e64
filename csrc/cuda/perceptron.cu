// A block takes a tile of rows through every layer in shared memory, so that a network is one
// launch each way. threadIdx.x is the row, and threadIdx.y strides over the units.
#include "cuda/runtime.h"
#include "math/elementary.h"

namespace drdm::cuda_kernels {
namespace {

constexpr int kRows = 8;
constexpr int kPitch = kRows + 1;  // so that the same row of neighbouring units is in another bank
static_assert(kTileRowsBound % kRows == 0);
using Unit = float[kPitch];

// Every thread of the block must call this. All see the results when it returns.
template <class F>
__device__ void each_unit(int units, F f) {
  for (int i = threadIdx.y; i < units; i += kThreads / kRows) f(i);
  __syncthreads();
}

// Adds term(k, row), summed over the tile's rows, to out[k]. One thread owns each k in every tile.
template <class F>
__device__ void add_row_sums(float* out, int count, F term) {
  for (int k = threadIdx.y * kRows + threadIdx.x; k < count; k += kThreads) {
    float sum = 0;
    DRDM_UNROLL
    for (int row = 0; row < kRows; ++row) sum += term(k, row);
    out[k] += sum;
  }
}

__device__ float dot(const float* weight, int stride, const Unit* y, int count) {
  float sum = 0;
  for (int j = 0; j < count; ++j) sum += weight[j * stride] * y[j][threadIdx.x];
  return sum;
}

// LayerNorm's (z - mean) * inverse, before its gain and shift.
struct Norm {
  float mean, inverse;

  __device__ float operator()(float z) const { return (z - mean) * inverse; }
};

// Each thread does this for its own row, which costs about as much as one more unit.
__device__ Norm fit_norm(const Layer& layer, const float* z, int stride) {
  if (!layer.gain) return {0.f, 1.f};
  float mean = 0, squares = 0;
  for (int i = 0; i < layer.outputs; ++i) mean += z[i * stride];
  mean /= layer.outputs;
  for (int i = 0; i < layer.outputs; ++i)
    squares += (z[i * stride] - mean) * (z[i * stride] - mean);
  return {mean, 1.f / square_root(squares / layer.outputs + kNormEpsilon)};
}

struct Response {
  float value, slope;
};

__device__ Response respond(Activation kind, const Layer& layer, Norm norm, int i, float z) {
  const float x = layer.gain ? norm(z) * layer.gain[i] + layer.shift[i] : z;
  if (i < layer.sines) return {library_sin(x), library_cos(x)};
  if (kind == Activation::kRelu) return {x < 0.f ? 0.f : x, x > 0.f ? 1.f : 0.f};
  const float t = hyperbolic_tangent(kind == Activation::kTanh ? x : x * 0.5f), s = t * 0.5f + 0.5f;
  return kind == Activation::kTanh ? Response{t, 1 - t * t} : Response{x * s, s + x * s * (1 - s)};
}

// This thread's row of a tile. Rows beyond the last read zeros and write nothing.
struct Row {
  const Perceptron& p;
  int64_t tile;

  __device__ int64_t index() const { return tile * kRows + threadIdx.x; }
  __device__ bool exists() const { return index() < p.rows; }

  // Its hidden units from `first` on, kRows apart.
  __device__ float* kept(int64_t first) const {
    return p.kept + (tile * p.hidden_units + first) * kRows + threadIdx.x;
  }

  // With the encoder's columns normalised.
  __device__ void read_input(Unit* in) const {
    const Encoder& e = p.encoder;
    each_unit(p.columns, [&](int i) {
      float x = !exists()      ? 0.f
                : i < p.clocks ? p.clock[index() * p.clocks + i]
                               : p.input[index() * (p.columns - p.clocks) + i - p.clocks];
      if (e.features && i >= e.lead && exists()) {
        x = (x - e.center[i - e.lead]) * e.inverse_scale[i - e.lead];
      }
      in[i][threadIdx.x] = x;
    });
  }
};

__device__ void encode(const Row& row, const Unit* in, Unit* y) {
  const Encoder& e = row.p.encoder;
  each_unit(e.lead + e.features, [&](int i) {
    const int k = i - e.lead;
    float sum = k < 0 ? in[i][threadIdx.x] : 0.f;
    if (k >= 0) {
      for (int j = 0; j < e.inputs; ++j) {
        const float x = in[e.lead + j][threadIdx.x];
        sum += e.weight[k * e.inputs + j] * (k < e.linear ? x : x * x);
      }
      sum = sum * e.gain[k] + e.shift[k];
      if (row.p.kept) *row.kept(k) = sum;
    }
    y[i][threadIdx.x] = sum;
  });
}

__global__ void __launch_bounds__(kThreads)
    perceptron_kernel(const __grid_constant__ Perceptron p) {
  __shared__ Unit y[kMaxUnits], z[kMaxUnits];
  const Row row{p, blockIdx.x};
  const int r = threadIdx.x;
  row.read_input(p.encoder.features ? z : y);
  if (p.encoder.features) encode(row, z, y);
  for (int index = 0; index < p.layers; ++index) {
    const Layer& layer = p.layer[index];
    const bool hidden = index + 1 < p.layers;
    each_unit(layer.outputs, [&](int i) {
      const float sum = z[i][r] =
          layer.weight ? layer.bias[i] + dot(layer.weight + i * layer.inputs, 1, y, layer.inputs)
                       : y[i][r];
      if (hidden && p.kept) *row.kept(layer.first_unit + i) = sum;
      if (!hidden && row.exists()) p.output[row.index() * layer.outputs + i] = sum;
    });
    if (!hidden) return;
    const Norm norm = fit_norm(layer, &z[0][r], kPitch);
    each_unit(layer.outputs,
              [&](int i) { y[i][r] = respond(p.activation, layer, norm, i, z[i][r]).value; });
  }
}

// From the gradient for LayerNorm's output, in `above`, to that for z. `y` is scratch.
__device__ void pull_through_norm(const Layer& layer, Norm norm, const float* z, const Unit* above,
                                  Unit* y, Unit* grad, float* grads) {
  const int r = threadIdx.x, units = layer.outputs;
  each_unit(units, [&](int i) { y[i][r] = norm(z[i * kRows]); });
  if (grads) {
    add_row_sums(grads, units, [&](int i, int row) { return above[i][row] * y[i][row]; });
    add_row_sums(grads + units, units, [&](int i, int row) { return above[i][row]; });
  }
  const float mean = dot(layer.gain, 1, above, units) / units;
  float moment = 0;
  for (int i = 0; i < units; ++i) moment += above[i][r] * layer.gain[i] * y[i][r];
  each_unit(units, [&](int i) {
    grad[i][r] = (above[i][r] * layer.gain[i] - mean - y[i][r] * moment / units) * norm.inverse;
  });
}

// From the gradient for the first layer's inputs to those for the encoder's weight and the input.
__device__ void pull_through_encoder(const Row& row, Unit* grad, const Unit* in, float* grads) {
  const Perceptron& p = row.p;
  const Encoder& e = p.encoder;
  const int r = threadIdx.x;
  Unit* features = grad + e.lead;
  each_unit(e.features, [&](int k) { features[k][r] *= e.gain[k]; });
  if (grads) {
    add_row_sums(grads, e.features * e.inputs, [&](int entry, int at) {
      const int k = entry / e.inputs;
      const float x = in[e.lead + entry % e.inputs][at];
      return features[k][at] * (k < e.linear ? x : x * x);
    });
  }
  each_unit(p.grad_input && row.exists() ? p.columns : 0, [&](int i) {
    const int j = i - e.lead;
    float sum = j < 0 ? grad[i][r] : 0.f;
    if (j >= 0) {
      const float* squared = e.weight + e.linear * e.inputs + j;
      sum = 2 * in[i][r] * dot(squared, e.inputs, features + e.linear, e.features - e.linear);
      sum = (sum + dot(e.weight + j, e.inputs, features, e.linear)) * e.inverse_scale[j];
    }
    p.grad_input[row.index() * p.columns + i] = sum;
  });
}

__device__ void backward_tile(const Row& row, float* grads) {
  __shared__ Unit y[kMaxUnits], in[kMaxUnits], buffers[2][kMaxUnits];
  const Perceptron& p = row.p;
  const Encoder& e = p.encoder;
  const int r = threadIdx.x, outputs = p.layer[p.layers - 1].outputs;
  Unit *grad = buffers[0], *below = buffers[1];
  each_unit(outputs,
            [&](int i) { grad[i][r] = row.exists() ? p.output[row.index() * outputs + i] : 0.f; });
  for (int index = p.layers - 1; index >= 0 && p.layer[index].weight; --index) {
    const Layer &layer = p.layer[index], &before = p.layer[index ? index - 1 : 0];
    const float* z = row.kept(before.first_unit);
    const Norm norm = index ? fit_norm(before, z, kRows) : Norm{};
    if (!index) row.read_input(in);
    each_unit(layer.inputs, [&](int i) {
      const Response response =
          index ? respond(p.activation, before, norm, i, z[i * kRows])
                : Response{e.features && i >= e.lead ? *row.kept(i - e.lead) : in[i][r], 1.f};
      y[i][r] = response.value;
      below[i][r] = response.slope;
    });
    if (grads) {
      float *weight = grads + layer.first_parameter, *bias = weight + layer.inputs * layer.outputs;
      add_row_sums(weight, layer.inputs * layer.outputs, [&](int entry, int at) {
        return grad[entry / layer.inputs][at] * y[entry % layer.inputs][at];
      });
      add_row_sums(bias, layer.outputs, [&](int i, int at) { return grad[i][at]; });
    }
    each_unit(layer.inputs, [&](int i) {
      below[i][r] *= dot(layer.weight + i, layer.inputs, grad, layer.outputs);
    });
    if (index && before.gain) {
      float* own = grads ? grads + layer.first_parameter - 2 * before.outputs : nullptr;
      pull_through_norm(before, norm, z, below, y, grad, own);
    } else {
      Unit* spent = grad;
      grad = below;
      below = spent;
    }
  }
  if (e.features) return pull_through_encoder(row, grad, in, grads);
  each_unit(p.grad_input && row.exists() ? p.columns : 0,
            [&](int i) { p.grad_input[row.index() * p.columns + i] = grad[i][r]; });
}

// Each block takes a fixed share of the tiles, and adds to its own row of the gradients.
__global__ void __launch_bounds__(kThreads)
    perceptron_backward_kernel(const __grid_constant__ Perceptron p) {
  const int64_t tiles = groups_of(kRows, p.rows), share = blockIdx.x;
  float* grads = p.grads ? p.grads + share * p.parameters : nullptr;
  for (int64_t tile = tiles * share / gridDim.x; tile < tiles * (share + 1) / gridDim.x; ++tile) {
    backward_tile({p, tile}, grads);
  }
}

}  // namespace

void perceptron(const Perceptron& p, Queue queue) {
  enqueue("perceptron", perceptron_kernel, p, groups_of(kRows, p.rows), kRows, queue);
}

void perceptron_backward(const Perceptron& p, int shares, Queue queue) {
  const int64_t blocks = p.grads ? shares : groups_of(kRows, p.rows);
  enqueue("perceptron_backward", perceptron_backward_kernel, p, blocks, kRows, queue);
}

}  // namespace drdm::cuda_kernels
