// Checks the buffers of a spline's kernels.
#pragma once

#include <vector>

#include "bindings/placement.h"
#include "spline.h"

namespace drdm {

inline Spline read_spline(const Placement& at, pybind11::handle x, pybind11::handle table,
                          const std::vector<int>& sizes, const pybind11::list& cells,
                          pybind11::handle out, bool slopes) {
  const int axes = int(sizes.size());
  at.first.require_shape(axes >= 1 && axes <= kMaxAxes && cells.size() == sizes.size());
  Spline s{at.first.rows, axes, slopes, at.doubles(x, "x", at.first.rows, axes)};
  double total = 1;
  for (int a = 0; a < axes; ++a) {
    const Buffer axis(cells[a], "spline", "cells");
    axis.require_shape(axis.rows >= 1 && axis.rows <= INT32_MAX && sizes[a] >= 4);
    s.cells[a] = reinterpret_cast<Cell*>(at.doubles(cells[a], "cells", axis.rows, kCellColumns));
    s.counts[a] = int(axis.rows), s.sizes[a] = sizes[a], total *= sizes[a];
  }
  s.table = at.doubles(table, "table", 1, total < 1e18 ? int64_t(total) : -1);
  s.out = at.doubles(out, "out", s.rows, slopes ? 1 + axes : 1);
  return s;
}

// `data` is (outer, size * inner).
inline Bands read_bands(const Placement& at, pybind11::handle data, pybind11::handle factors) {
  const int64_t size = Buffer(factors, "solve_bands", "factors").rows;
  at.first.require_shape(size > 0 && at.first.cols > 0 && at.first.cols % size == 0);
  return {at.first.rows, size, at.first.cols / size, at.doubles(factors, "factors", size, 5),
          at.doubles(data, "data", at.first.rows, at.first.cols)};
}

}  // namespace drdm
