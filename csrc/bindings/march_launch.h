// Checks the buffers of a march.
#pragma once

#include <vector>

#include "bindings/placement.h"
#include "march.h"

namespace drdm {

inline Axes read_axes(const Placement& at, const pybind11::list& cells,
                      const pybind11::list& factors) {
  Axes axes{int(cells.size()), 1};
  at.first.require_shape(axes.count >= 1 && axes.count <= kMaxLatticeAxes &&
                         factors.size() == cells.size());
  for (int a = 0; a < axes.count; ++a) {
    const Buffer axis(cells[a], "march", "cells"), bands(factors[a], "march", "factors");
    axis.require_shape(axis.rows >= 1 && axis.rows <= INT32_MAX);
    bands.require_shape(bands.rows >= 4 &&
                        bands.rows <= std::min<int64_t>(INT32_MAX, at.first.cols / axes.nodes));
    axes.cells[a] = reinterpret_cast<Cell*>(at.doubles(cells[a], "cells", axis.rows, kCellColumns));
    axes.factors[a] = at.doubles(factors[a], "factors", bands.rows, 5);
    axes.counts[a] = int(axis.rows), axes.sizes[a] = int(bands.rows), axes.nodes *= bands.rows;
  }
  return axes;
}

// `parts` are those of a Stage but `points`, in their order. Each has a row for a point or a node.
inline Stage read_stage(const Placement& at, const Axes& axes, const pybind11::list& parts) {
  at.first.require(parts.size() == 8, "needs eight parts for each stage");
  const int64_t points = Buffer(parts[0], "march", "x").rows;
  const auto optional = [&](pybind11::handle part, const char* name) {
    return part.is_none() ? nullptr : at.doubles(part, name, points, 1);
  };
  return {points,
          at.doubles(parts[0], "x", points, axes.count),
          at.doubles(parts[1], "weight", points, 1),
          optional(parts[2], "growth"),
          optional(parts[3], "floor"),
          at.doubles(parts[4], "ends", axes.nodes, 1),
          at.doubles(parts[5], "constant", axes.nodes, 1),
          parts[6].cast<bool>(),
          at.doubles(parts[7], "stencils", points, 1 + 4 * axes.count)};
}

}  // namespace drdm
