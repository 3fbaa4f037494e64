// The general network on one tile of rows at a time: its value, its slopes in x, and the gradient
// in the weights of any loss of both.
//
// The loss's part through the slopes is a derivative of the value along one direction for each row.
// So the backward pass carries that tangent forward beside the units, and then both back. A name
// that begins with `d_` is a tangent, and one with `of_` is the loss's gradient in what follows.
#include <algorithm>
#include <vector>

#include "cpu/kernels.h"
#include "cpu/layers.h"
#include "cpu/parallel.h"

namespace drdm::DRDM_KERNELS {
namespace {

constexpr int64_t kLeastShare = 4;  // tiles for which a thread is worth waking

Factor plain(const Weights& w) { return {w.data, w.cols, 1, w.rows, w.cols}; }
Factor transposed(const Weights& w) { return {w.data, 1, w.cols, w.cols, w.rows}; }

// A number for each unit and row. There is room for whole panels, as transpose() needs.
struct Units : std::vector<Strip> {
  explicit Units(int count) : std::vector<Strip>((count + kTileRows - 1) / kTileRows * kTileRows) {}
};

void product(const Factor& a, const Units& b, Units& out) {
  Strip* to = out.data();
  multiply(a, b.data(),
           [=](int i, const Strip& sum) __attribute__((always_inline)) { to[i] = sum; });
}

void add_product(const Factor& a, const Units& b, Units& out) {
  Strip* to = out.data();
  multiply(a, b.data(),
           [=](int i, const Strip& sum) __attribute__((always_inline)) { to[i] = to[i] + sum; });
}

// An activation with its first two derivatives.
struct Curve {
  Strip value, slope, curvature;
};

DRDM_INLINE Curve silu(const Strip& z) {
  const Strip gate = (Strip{} + 1.f) / (exponential(z * -1.f) + 1.f), value = z * gate;
  const Strip slope = gate + value - gate * value;
  return {value, slope, gate + slope - gate * slope * 2.f};
}

DRDM_INLINE Curve sine(const Strip& z) {
  const auto wave = sin_cos(z);
  return {wave.sin, wave.cos, wave.sin * -1.f};
}

class Tile {
 public:
  explicit Tile(const Wide& wide) : w(wide) {}

  void evaluate(int64_t row) {
    const int rows = read(row);
    w.slopes ? forward<true>() : forward<false>();
    store_strip(w.values + row, value(), rows);
    if (!w.slopes) return;
    pull_back_slopes();
    for (int j = 0; j < inputs; ++j) of_dy[j] = of_dy[j] * stretch(j) * w.inverse_scale[j];
    write_tile(of_dy.data(), rows, inputs, w.slopes + row * inputs);
  }

  // Lanes beyond the last row have a loss of zero, and so add nothing.
  void add_grads(int64_t row, float* grads) {
    const int rows = read(row);
    forward<true>();
    pull_back_slopes();
    if (w.slopes) read_tile(w.slopes + row * inputs, rows, inputs, d_scaled.data());
    Strip of_value = load_strip(w.values + row, rows);
    if (w.loss_weights) {
      read_tile(w.loss_weights + 2 * row, rows, 2, loss_weights.data());
      of_value = (value() - of_value) * loss_weights[0] * 2.f;
      for (int j = 0; j < inputs; ++j) {
        const float scale = 1 / w.inverse_scale[j];
        d_scaled[j] = (of_dy[j] * stretch(j) - d_scaled[j] * scale) * loss_weights[1] * (2 * scale);
      }
    }
    push_tangent();
    pull_back(of_value, grads);
  }

 private:
  const Wide& w;
  const int inputs = w.first.cols, width = w.first.rows, narrow = w.second.rows;
  const int pooled = w.pool.rows, terms = w.gain.cols;
  const float skip = 1 / sqrtf(float(inputs));
  Units clock{terms}, loss_weights{2};
  // The inputs are scaled, and then bent into y.
  Units scaled{inputs}, level{inputs}, fading{inputs}, y{inputs}, linear{inputs}, quadratic{inputs};
  Units d_scaled{inputs}, d_y{inputs}, of_y{inputs}, of_dy{inputs};
  Units square{inputs}, d_square{inputs}, of_square{inputs}, of_dsquare{inputs};  // (y^2 - 1) / 2
  // The first layer has z = bias + u * gain, and the soft maximum of the p as its last unit.
  Units u{width}, gain{width}, h{width + 1}, slope{width}, curvature{width}, output{width + 1};
  Units d_u{width}, d_h{width + 1}, of_u{width}, of_du{width}, of_h{width + 1}, of_dh{width + 1};
  Units p{pooled}, shares{pooled}, d_p{pooled}, of_p{pooled}, of_dp{pooled};
  Strip sharpness;
  // The second layer.
  Units z{narrow}, deep{narrow}, deep_slope{narrow}, deep_curvature{narrow}, deep_output{narrow};
  Units d_z{narrow}, of_z{narrow}, of_dz{narrow};

  int read(int64_t row) {
    const int rows = clamped(w.rows - row, kTileRows);
    read_tile(w.clock + row * terms, rows, terms, clock.data());
    read_tile(w.x + row * inputs, rows, inputs, scaled.data());
    const float *even = w.bend.data, *odd = even + inputs;
    for (int j = 0; j < inputs; ++j) {
      const Strip s = scaled[j] = (scaled[j] - w.center[j]) * w.inverse_scale[j];
      fading[j] = (Strip{} + 1.f) / (s * s * kBend + 1.f);
      level[j] = s * square_root(fading[j]);
      y[j] = s + s * level[j] * (level[j] * odd[j] + even[j]);
      square[j] = (y[j] * y[j] - 1.f) * 0.5f;
    }
    return rows;
  }

  // The derivative of y in the scaled input, and its own derivatives in the two bends.
  Strip per_square(int j) const { return level[j] * (fading[j] + 1.f); }
  Strip per_cube(int j) const { return level[j] * level[j] * (fading[j] * 2.f + 1.f); }
  Strip stretch(int j) const {
    return per_square(j) * w.bend.data[j] + per_cube(j) * w.bend.data[inputs + j] + 1.f;
  }

  Strip in_time(const Weights& weights) const {
    return sum_over(terms, [&](int k) { return clock[k] * weights.data[k]; });
  }

  template <bool kSlopes>
  void forward() {
    product(plain(w.first), y, u);
    product(plain(w.gain), clock, gain);
    product(plain(w.bias), clock, h);
    for (int i = 0; i < width; ++i) {
      gain[i] = gain[i] + 1.f;
      const Strip sum = h[i] + u[i] * gain[i];
      const Curve c = i < w.sines ? sine(sum) : silu(sum);
      h[i] = c.value;
      if constexpr (kSlopes) slope[i] = c.slope, curvature[i] = c.curvature;
    }
    h[width] = soft_maximum();
    product(plain(w.second_bias), clock, z);
    add_product(plain(w.second), h, z);
    for (int i = 0; i < narrow; ++i) {
      const Curve c = silu(z[i]);
      deep[i] = c.value;
      if constexpr (kSlopes) deep_slope[i] = c.slope, deep_curvature[i] = c.curvature;
    }
    product(plain(w.output), clock, output);
    product(plain(w.second_output), clock, deep_output);
    product(plain(w.linear), clock, linear);
    product(plain(w.quadratic), clock, quadratic);
  }

  Strip soft_maximum() {
    product(plain(w.pool_bias), clock, p);
    add_product(plain(w.pool), y, p);
    add_product(plain(w.pool_square), square, p);
    sharpness = exponential(in_time(w.pool_gain)) * kFirstSharpness;
    Strip top = p[0];
    for (int i = 1; i < pooled; ++i) top = larger(top, p[i]);
    const Strip total =
        sum_over(pooled, [&](int i) { return shares[i] = exponential((p[i] - top) * sharpness); });
    const Strip inverse = (Strip{} + 1.f) / total;
    for (int i = 0; i < pooled; ++i) shares[i] = shares[i] * inverse;
    return top + logarithm(total) / sharpness;
  }

  Strip value() const {
    const Strip direct =
        sum_over(inputs, [&](int j) { return linear[j] * y[j] + quadratic[j] * square[j]; });
    return sum_over(width + 1, [&](int i) { return output[i] * h[i]; }) +
           sum_over(narrow, [&](int i) { return deep_output[i] * deep[i]; }) + direct * skip +
           in_time(w.level);
  }

  // The value's gradient in each layer. That is also the loss's gradient in the layer's tangent.
  void pull_back_slopes() {
    for (int i = 0; i < narrow; ++i) of_dz[i] = deep_output[i] * deep_slope[i];
    std::copy_n(output.begin(), width + 1, of_dh.begin());
    add_product(transposed(w.second), of_dz, of_dh);
    for (int i = 0; i < width; ++i) of_du[i] = of_dh[i] * slope[i] * gain[i];
    for (int i = 0; i < pooled; ++i) of_dp[i] = of_dh[width] * shares[i];
    product(transposed(w.pool_square), of_dp, of_dsquare);
    for (int j = 0; j < inputs; ++j) {
      of_dsquare[j] = of_dsquare[j] + quadratic[j] * skip;
      of_dy[j] = linear[j] * skip + of_dsquare[j] * y[j];
    }
    add_product(transposed(w.first), of_du, of_dy);
    add_product(transposed(w.pool), of_dp, of_dy);
  }

  void push_tangent() {
    for (int j = 0; j < inputs; ++j) {
      d_scaled[j] = d_scaled[j] * w.inverse_scale[j];
      d_y[j] = d_scaled[j] * stretch(j);
      d_square[j] = d_y[j] * y[j];
    }
    product(plain(w.first), d_y, d_u);
    for (int i = 0; i < width; ++i) d_h[i] = slope[i] * gain[i] * d_u[i];
    product(plain(w.pool), d_y, d_p);
    add_product(plain(w.pool_square), d_square, d_p);
    d_h[width] = sum_over(pooled, [&](int i) { return shares[i] * d_p[i]; });
    product(plain(w.second), d_h, d_z);
  }

  // Adds to the gradient of row i of some weights in time, given that in their sum with the clock.
  DRDM_INLINE void add_in_time(const Weights& weights, int i, const Strip& of, float* grads) const {
    float* row = grads + weights.first + i * terms;
    for (int k = 0; k < terms; ++k) row[k] += sum_lanes(of * clock[k]);
  }

  // Adds to the gradient of a layer's weights, given that in its results for these inputs.
  static void add_outer(const Weights& weights, const Units& of, const Units& in, float* grads) {
    const int cols = weights.cols;
    const Factor by_unit{reinterpret_cast<const float*>(of.data()), kTileRows, 1, weights.rows,
                         kTileRows};
    for (int col = 0; col < cols; col += kTileRows) {
      Strip by_row[kTileRows];
      transpose(in.data() + col, by_row);
      const int count = clamped(cols - col, kTileRows);
      float* panel = grads + weights.first + col;
      multiply(by_unit, by_row, [=](int i, const Strip& sum) __attribute__((always_inline)) {
        store_strip(panel + i * cols, load_strip(panel + i * cols, count) + sum, count);
      });
    }
  }

  void pull_back(const Strip& of_value, float* grads) {
    add_in_time(w.level, 0, of_value, grads);
    for (int i = 0; i < narrow; ++i) {
      of_z[i] = of_value * of_dz[i] + deep_output[i] * deep_curvature[i] * d_z[i];
      add_in_time(w.second_output, i, of_value * deep[i] + deep_slope[i] * d_z[i], grads);
      add_in_time(w.second_bias, i, of_z[i], grads);
    }
    add_outer(w.second, of_z, h, grads);
    add_outer(w.second, of_dz, d_h, grads);
    for (int i = 0; i <= width; ++i) {
      of_h[i] = of_value * output[i];
      add_in_time(w.output, i, of_value * h[i] + d_h[i], grads);
    }
    add_product(transposed(w.second), of_z, of_h);
    for (int i = 0; i < width; ++i) {
      const Strip of_sum = of_h[i] * slope[i] + of_dh[i] * curvature[i] * gain[i] * d_u[i];
      of_u[i] = of_sum * gain[i];
      add_in_time(w.bias, i, of_sum, grads);
      add_in_time(w.gain, i, of_sum * u[i] + of_dh[i] * slope[i] * d_u[i], grads);
    }
    add_outer(w.first, of_u, y, grads);
    add_outer(w.first, of_du, d_y, grads);
    pull_back_soft_maximum(grads);
    pull_back_inputs(of_value, grads);
  }

  void pull_back_soft_maximum(float* grads) {
    Strip of_log_sharpness{};
    for (int i = 0; i < pooled; ++i) {
      of_p[i] = shares[i] * of_h[width] + of_dp[i] * sharpness * (d_p[i] - d_h[width]);
      of_log_sharpness = of_log_sharpness + of_p[i] * (p[i] - h[width]);
      add_in_time(w.pool_bias, i, of_p[i], grads);
    }
    add_in_time(w.pool_gain, 0, of_log_sharpness, grads);
    add_outer(w.pool, of_p, y, grads);
    add_outer(w.pool, of_dp, d_y, grads);
    add_outer(w.pool_square, of_p, square, grads);
    add_outer(w.pool_square, of_dp, d_square, grads);
  }

  void pull_back_inputs(const Strip& of_value, float* grads) {
    product(transposed(w.pool_square), of_p, of_square);
    for (int j = 0; j < inputs; ++j) {
      of_y[j] = of_value * (linear[j] + quadratic[j] * y[j]) * skip + of_square[j] * y[j] +
                of_dsquare[j] * d_y[j];
      const Strip of_quadratic = of_value * square[j] + d_square[j];
      add_in_time(w.linear, j, (of_value * y[j] + d_y[j]) * skip, grads);
      add_in_time(w.quadratic, j, of_quadratic * skip, grads);
    }
    add_product(transposed(w.first), of_u, of_y);
    add_product(transposed(w.pool), of_p, of_y);
    float *even = grads + w.bend.first, *odd = even + inputs;
    for (int j = 0; j < inputs; ++j) {
      const Strip direct = of_y[j] * scaled[j] * level[j], along = of_dy[j] * d_scaled[j];
      even[j] += sum_lanes(direct + along * per_square(j));
      odd[j] += sum_lanes(direct * level[j] + along * per_cube(j));
    }
  }
};

}  // namespace

// Shares of the rows are fixed, so the sums do not depend on which thread runs which.
void wide(const Wide& w, int threads) {
  const int64_t tiles = (w.rows + kTileRows - 1) / kTileRows;
  const int64_t shares = std::clamp<int64_t>(tiles / kLeastShare, 1, threads);
  parallel_for(shares, threads, [&](int64_t share) {
    Tile tile(w);
    for (int64_t i = tiles * share / shares; i < tiles * (share + 1) / shares; ++i) {
      w.grads ? tile.add_grads(i * kTileRows, w.grads + share * w.parameters)
              : tile.evaluate(i * kTileRows);
    }
  });
}

}  // namespace drdm::DRDM_KERNELS
