// Turns Python arguments into a checked Wide.
#pragma once

#include "bindings/placement.h"
#include "wide.h"

namespace drdm {

// `weights` are in the order of Wide's.
inline Wide read_wide(const Placement& at, pybind11::handle x, pybind11::handle times,
                      pybind11::handle center, pybind11::handle inverse_scale,
                      const pybind11::list& weights, int sines) {
  constexpr size_t kMatrices = 15;
  at.first.require(weights.size() == kMatrices, "has the wrong number of weights");
  const auto rows_of = [&](int k) { return at.floats(weights[k], "weights").rows; };
  const int64_t inputs = at.first.cols, terms = at.floats(weights[5], "weights").cols;
  at.first.require_shape(terms == 1 || terms >= kUsualTerms);
  const int64_t width = rows_of(0), pooled = rows_of(1), narrow = rows_of(3);
  at.first.require_shape(std::min({inputs, terms, width, pooled, narrow}) > 0);
  size_t next = 0;
  int64_t parameters = 0;
  const auto take = [&](int64_t rows, int64_t cols) {
    const float* data = at.dense(weights[next++], "weights", rows, cols);
    parameters += rows * cols;
    return Weights{data, int(rows), int(cols), parameters - rows * cols};
  };
  // A braced list is evaluated in order.
  return {take(width, inputs),
          take(pooled, inputs),
          take(rows_of(2) ? pooled : 0, inputs),
          take(narrow, width + 1),
          take(2, inputs),
          take(width, terms),
          take(width, terms),
          take(width + 1, terms),
          take(narrow, terms),
          take(narrow, terms),
          take(inputs, terms),
          take(inputs, terms),
          take(1, terms),
          take(1, terms),
          take(pooled, terms),
          sines,
          at.first.rows,
          parameters,
          at.dense(center, "center", 1, inputs),
          at.dense(inverse_scale, "inverse_scale", 1, inputs),
          at.dense(times, "times", at.first.rows, std::max<int64_t>(1, 1 + terms - kUsualTerms)),
          at.dense(x, "x", at.first.rows, inputs)};
}

}  // namespace drdm
