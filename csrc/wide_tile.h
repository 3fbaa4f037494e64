// The general network on one tile of rows: its value, its slopes in x, and the gradient in the
// weights of any loss of both. The CPU and CUDA drivers share it.
//
// The loss's part through the slopes is a derivative of the value along one direction for each row.
// So the backward pass carries that tangent forward beside the units, and then both back.
//
// A driver includes this file in its own namespace, after it has defined:
//   Number                  one unit's values, in the rows that a thread holds
//   Units                   gives a Number& by index
//   each(count, body)       calls body(i) for each unit. All are done when it returns.
//   product(w, in, out)     out = w in, and with kAdds, kTransposed their variants
//   read, write             between the tile and the rows of a dense matrix
//   add_outer               to a layer's gradient: the sums over the rows of of in^T + of_d d_in^T
//   add_in_time             to a (count, terms) gradient: the sums over the rows of of clock^T
// and the macro DRDM_TILE, which marks a function as the device's.

// An activation with its first two derivatives.
struct Curve {
  Number value, slope, curvature;
};

DRDM_INLINE Curve silu(const Number& z) {
  const Number gate = (Number{} + 1.f) / (exponential(z * -1.f) + 1.f), value = z * gate;
  const Number slope = gate + value - gate * value;
  return {value, slope, gate + slope - gate * slope * 2.f};
}

DRDM_INLINE Curve sine(const Number& z) {
  const auto wave = sin_cos(z);
  return {wave.sin, wave.cos, wave.sin * -1.f};
}

class Tile : WideUnits<Units> {
 public:
  template <class Take>
  Tile(const Wide& wide, Take take)
      : WideUnits(sizes_of(wide), take), w(wide), skip(1 / sqrtf(float(inputs))) {}

  const Wide w;

  DRDM_TILE void evaluate(int64_t row, int rows) const {
    read_inputs(row, rows);
    w.slopes ? forward<true>() : forward<false>();
    sum_value();
    write(value, rows, 1, w.values + row);
    if (!w.slopes) return;
    pull_back_slopes();
    each(inputs, [&](int j) { of_dy[j] = of_dy[j] * stretch(j) * w.inverse_scale[j]; });
    write(of_dy, rows, inputs, w.slopes + row * inputs);
  }

  // Rows beyond the last have a loss of zero, and so add nothing.
  DRDM_TILE void add_grads(int64_t row, int rows, float* grads) const {
    read_inputs(row, rows);
    forward<true>();
    pull_back_slopes();
    read(w.slopes + (w.slopes ? row * inputs : 0), w.slopes ? rows : 0, inputs, d_scaled);
    read(w.values + row, rows, 1, of_value);
    if (w.loss_weights) {
      read(w.loss_weights + 2 * row, rows, 2, loss_weights);
      sum_value();
      each(1, [&](int) { of_value[0] = (value[0] - of_value[0]) * loss_weights[0] * 2.f; });
      each(inputs, [&](int j) {
        const float scale = 1 / w.inverse_scale[j];
        d_scaled[j] = (of_dy[j] * stretch(j) - d_scaled[j] * scale) * loss_weights[1] * (2 * scale);
      });
    }
    push_tangent();
    pull_back_layers(grads);
    pull_back_soft_maximum(grads);
    pull_back_inputs(grads);
  }

 private:
  const float skip;

  DRDM_TILE void read_inputs(int64_t row, int rows) const {
    const int columns = terms > kUsualTerms ? 1 + terms - kUsualTerms : 1;
    read(w.times + row * columns, rows, columns, times);
    read(w.x + row * inputs, rows, inputs, scaled);
    each(1, [&](int) {
      clock[0] = Number{} + 1.f;
      if (terms == 1) return;
      const Number root = square_root(times[0] + kSoonest);
      clock[1] = root * 2.f - 1.2f;
      clock[2] = clock[1] * clock[1] - 0.3f;
      clock[3] = clock[1] * (clock[2] - 0.1f);
      clock[4] = (Number{} + 0.3f) / root - 0.5f;
      for (int k = 1; k < columns; ++k) clock[kUsualTerms + k - 1] = times[k];
    });
    const float *even = w.bend.data, *odd = even + inputs;
    each(inputs, [&](int j) {
      const Number s = scaled[j] = (scaled[j] - w.center[j]) * w.inverse_scale[j];
      fading[j] = (Number{} + 1.f) / (s * s * kBend + 1.f);
      level[j] = s * square_root(fading[j]);
      y[j] = s + s * level[j] * (level[j] * odd[j] + even[j]);
      square[j] = (y[j] * y[j] - 1.f) * 0.5f;
    });
  }

  // The derivative of y in the scaled input, and its own derivatives in the two bends.
  DRDM_TILE Number per_square(int j) const { return level[j] * (fading[j] + 1.f); }
  DRDM_TILE Number per_cube(int j) const { return level[j] * level[j] * (fading[j] * 2.f + 1.f); }
  DRDM_TILE Number stretch(int j) const {
    return per_square(j) * w.bend.data[j] + per_cube(j) * w.bend.data[inputs + j] + 1.f;
  }

  DRDM_TILE Number in_time(const Weights& weights) const {
    return sum_over(terms, [&](int k) { return clock[k] * weights.data[k]; });
  }

  template <bool kSlopes>
  DRDM_TILE void forward() const {
    product(w.first, y, u);
    product(w.gain, clock, gain);
    product(w.bias, clock, h);
    each(width, [&](int i) {
      gain[i] = gain[i] + 1.f;
      const Number sum = h[i] + u[i] * gain[i];
      const Curve c = i < w.sines ? sine(sum) : silu(sum);
      h[i] = c.value;
      if (kSlopes) slope[i] = c.slope, curvature[i] = c.curvature;
    });
    soft_maximum();
    product(w.second_bias, clock, z);
    product<kAdds>(w.second, h, z);
    each(narrow, [&](int i) {
      const Curve c = silu(z[i]);
      deep[i] = c.value;
      if (kSlopes) deep_slope[i] = c.slope, deep_curvature[i] = c.curvature;
    });
    product(w.output, clock, output);
    product(w.second_output, clock, deep_output);
    product(w.linear, clock, linear);
    product(w.quadratic, clock, quadratic);
  }

  DRDM_TILE void soft_maximum() const {
    product(w.pool_bias, clock, p);
    product<kAdds>(w.pool, y, p);
    product<kAdds>(w.pool_square, square, p);
    each(1, [&](int) {
      const Number sharp = sharpness[0] = exponential(in_time(w.pool_gain)) * kFirstSharpness;
      Number top = p[0];
      for (int i = 1; i < pooled; ++i) top = larger(top, p[i]);
      const Number sum =
          sum_over(pooled, [&](int i) { return shares[i] = exponential((p[i] - top) * sharp); });
      const Number inverse = (Number{} + 1.f) / sum;
      for (int i = 0; i < pooled; ++i) shares[i] = shares[i] * inverse;
      h[width] = top + logarithm(sum) / sharp;
    });
  }

  DRDM_TILE void sum_value() const {
    each(1, [&](int) {
      const Number direct =
          sum_over(inputs, [&](int j) { return linear[j] * y[j] + quadratic[j] * square[j]; });
      value[0] = sum_over(width + 1, [&](int i) { return output[i] * h[i]; }) +
                 sum_over(narrow, [&](int i) { return deep_output[i] * deep[i]; }) + direct * skip +
                 in_time(w.level);
    });
  }

  // The value's gradient in each layer. That is also the loss's gradient in the layer's tangent.
  DRDM_TILE void pull_back_slopes() const {
    each(narrow, [&](int i) { of_dz[i] = deep_output[i] * deep_slope[i]; });
    product<kTransposed>(w.second, of_dz, of_dh);
    each(width + 1, [&](int i) {
      of_dh[i] = of_dh[i] + output[i];
      if (i < width) of_du[i] = of_dh[i] * slope[i] * gain[i];
    });
    each(pooled, [&](int i) { of_dp[i] = of_dh[width] * shares[i]; });
    product<kTransposed>(w.pool_square, of_dp, of_dsquare);
    each(inputs, [&](int j) {
      of_dsquare[j] = of_dsquare[j] + quadratic[j] * skip;
      of_dy[j] = linear[j] * skip + of_dsquare[j] * y[j];
    });
    product<kTransposed | kAdds>(w.first, of_du, of_dy);
    product<kTransposed | kAdds>(w.pool, of_dp, of_dy);
  }

  DRDM_TILE void push_tangent() const {
    each(inputs, [&](int j) {
      d_scaled[j] = d_scaled[j] * w.inverse_scale[j];
      d_y[j] = d_scaled[j] * stretch(j);
      d_square[j] = d_y[j] * y[j];
    });
    product(w.first, d_y, d_u);
    each(width, [&](int i) { d_h[i] = slope[i] * gain[i] * d_u[i]; });
    product(w.pool, d_y, d_p);
    product<kAdds>(w.pool_square, d_square, d_p);
    each(1, [&](int) { d_h[width] = sum_over(pooled, [&](int i) { return shares[i] * d_p[i]; }); });
    product(w.second, d_h, d_z);
  }

  // Adds to the gradient of some weights in time, given that in their sums with the clock.
  DRDM_TILE void add_timed(const Weights& weights, const Units& of, float* grads) const {
    add_in_time(of, weights.rows, clock, terms, grads + weights.first);
  }

  DRDM_TILE void pull_back_layers(float* grads) const {
    add_timed(w.level, of_value, grads);
    each(narrow, [&](int i) {
      of_z[i] = of_value[0] * of_dz[i] + deep_output[i] * deep_curvature[i] * d_z[i];
      one[i] = of_value[0] * deep[i] + deep_slope[i] * d_z[i];
    });
    add_timed(w.second_output, one, grads);
    add_timed(w.second_bias, of_z, grads);
    add_outer(w.second, {of_z, h, of_dz, d_h}, w.rough, grads);
    each(width + 1, [&](int i) {
      of_h[i] = of_value[0] * output[i];
      one[i] = of_value[0] * h[i] + d_h[i];
    });
    add_timed(w.output, one, grads);
    product<kTransposed | kAdds>(w.second, of_z, of_h);
    each(width, [&](int i) {
      const Number of_sum = of_h[i] * slope[i] + of_dh[i] * curvature[i] * gain[i] * d_u[i];
      of_u[i] = of_sum * gain[i];
      one[i] = of_sum;
      other[i] = of_sum * u[i] + of_dh[i] * slope[i] * d_u[i];
    });
    add_timed(w.bias, one, grads);
    add_timed(w.gain, other, grads);
    add_outer(w.first, {of_u, y, of_du, d_y}, w.rough, grads);
  }

  DRDM_TILE void pull_back_soft_maximum(float* grads) const {
    each(pooled, [&](int i) {
      of_p[i] = shares[i] * of_h[width] + of_dp[i] * sharpness[0] * (d_p[i] - d_h[width]);
    });
    each(1, [&](int) {
      one[0] = sum_over(pooled, [&](int i) { return of_p[i] * (p[i] - h[width]); });
    });
    add_timed(w.pool_bias, of_p, grads);
    add_timed(w.pool_gain, one, grads);
    add_outer(w.pool, {of_p, y, of_dp, d_y}, w.rough, grads);
    add_outer(w.pool_square, {of_p, square, of_dp, d_square}, w.rough, grads);
  }

  DRDM_TILE void pull_back_inputs(float* grads) const {
    product<kTransposed>(w.pool_square, of_p, of_square);
    each(inputs, [&](int j) {
      of_y[j] = of_value[0] * (linear[j] + quadratic[j] * y[j]) * skip + of_square[j] * y[j] +
                of_dsquare[j] * d_y[j];
      one[j] = (of_value[0] * y[j] + d_y[j]) * skip;
      other[j] = (of_value[0] * square[j] + d_square[j]) * skip;
    });
    add_timed(w.linear, one, grads);
    add_timed(w.quadratic, other, grads);
    product<kTransposed | kAdds>(w.first, of_u, of_y);
    product<kTransposed | kAdds>(w.pool, of_p, of_y);
    each(inputs, [&](int j) {
      const Number direct = of_y[j] * scaled[j] * level[j], along = of_dy[j] * d_scaled[j];
      one[j] = direct + along * per_square(j);
      other[j] = direct * level[j] + along * per_cube(j);
    });
    // The clock's first term is 1.
    add_in_time(one, inputs, clock, 1, grads + w.bend.first);
    add_in_time(other, inputs, clock, 1, grads + w.bend.first + inputs);
  }
};
