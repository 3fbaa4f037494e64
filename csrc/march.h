// Many equal steps back in time on a lattice, in float64: what one point or one node needs, for the
// CPU and CUDA drivers alike. drdm_fast/ops/march.py describes the steps.
#pragma once

#include "spline.h"

namespace drdm {

constexpr int kMaxLatticeAxes = 3;

// Node i gets constant[i] + the sum of weight * max(growth * spline(x), floor) over its points.
struct Stage {
  int64_t points;
  const double *x, *weight;      // (points, axes) and (points)
  const double *growth, *floor;  // (points), or null
  const double* ends;            // (nodes): where each node's points end
  const double* constant;        // (nodes)
  bool keeps;                    // The node's earlier value is added too.
  // (points, 1 + 4 axes): room for the place of each point's first coefficient in the table, and
  // for the values of its functions along each axis. They are the same in every step.
  double* stencils;
};

struct Axes {
  int count;
  int64_t nodes;
  const Cell* cells[kMaxLatticeAxes];
  const double* factors[kMaxLatticeAxes];  // as in Bands
  int counts[kMaxLatticeAxes], sizes[kMaxLatticeAxes];
};

// One stage of one step. `next` and any `kept` get the values too.
struct Gather {
  Axes axes;
  Stage stage;
  const double* table;
  double *values, *next, *kept;
};

struct March {
  Axes axes;
  const Stage* stages;
  int stage_count;
  const int* runs;  // the steps before each time whose values are kept
  int run_count;
  double* values;  // (3, nodes): the first values twice, and then room
  double* kept;    // (run_count, nodes)
};

inline namespace DRDM_TARGET {

// Fills a point's stencil. The first axis takes the point's factors, but for a weight that must
// wait for the floor. `last` is as in spline_at.
template <int kAxes>
DRDM_INLINE void place_point(const Axes& axes, const Stage& stage, int64_t point, int* last) {
  double* stencil = stage.stencils + point * (1 + 4 * kAxes);
  double factor =
      (stage.growth ? stage.growth[point] : 1) * (stage.floor ? 1 : stage.weight[point]);
  int64_t offset = 0;
  DRDM_UNROLL
  for (int a = 0; a < kAxes; ++a, factor = 1) {
    const double x = stage.x[point * kAxes + a];
    const Cell& cell =
        axes.cells[a][last[a] = find_cell(axes.cells[a], axes.counts[a], x, last[a])];
    const Four weights = cell_functions(cell, within_cell((x - cell.origin) * cell.inverse_width));
    DRDM_UNROLL
    for (int j = 0; j < 4; ++j) stencil[1 + 4 * a + j] = weights[j] * factor;
    offset = offset * axes.sizes[a] + first_function(cell, axes.sizes[a]);
  }
  stencil[0] = double(offset);
}

template <int kAxes>
DRDM_INLINE void gather_node(const Gather& g, int64_t node) {
  const Stage& stage = g.stage;
  int64_t strides[kAxes], stride = 1;
  DRDM_UNROLL
  for (int a = kAxes - 1; a >= 0; --a) strides[a] = stride, stride *= g.axes.sizes[a];
  const int64_t first = node ? int64_t(stage.ends[node - 1]) : 0, end = int64_t(stage.ends[node]);
  double value = stage.constant[node] + (stage.keeps ? g.values[node] : 0);
  Four sums{0, 0, 0, 0};
  for (int64_t point = first < 0 ? 0 : first; point < end && point < stage.points; ++point) {
    const double* stencil = stage.stencils + point * (1 + 4 * kAxes);
    Four weights[kAxes], line[kAxes];
    DRDM_UNROLL
    for (int a = 0; a < kAxes; ++a) weights[a] = four_at(stencil + 1 + 4 * a);
    contract<kAxes, 0, false>(g.table + int64_t(stencil[0]), strides, weights, weights, line);
    if (stage.floor) {
      const double held = dot(line[0], weights[kAxes - 1]), floor = stage.floor[point];
      value += stage.weight[point] * (held >= floor || held != held ? held : floor);
    } else {
      sums = sums + line[0] * weights[kAxes - 1];
    }
  }
  value += (sums[0] + sums[1]) + (sums[2] + sums[3]);
  g.values[node] = g.next[node] = value;
  if (g.kept) g.kept[node] = value;
}

// The order of the work. The driver has place(axes, stage), solve(bands) and gather(gather).
template <class Driver>
void run_march(const March& m, const Driver& driver) {
  const Axes& axes = m.axes;
  for (int s = 0; s < m.stage_count; ++s) driver.place(axes, m.stages[s]);
  double *table = m.values + axes.nodes, *next = table + axes.nodes;
  for (int run = 0; run < m.run_count; ++run) {
    for (int left = m.runs[run] * m.stage_count; left > 0; --left) {
      int64_t outer = 1;
      for (int a = 0; a < axes.count; outer *= axes.sizes[a++]) {
        const int64_t size = axes.sizes[a];
        driver.solve({outer, size, axes.nodes / outer / size, axes.factors[a], table});
      }
      const Stage& stage = m.stages[m.stage_count - 1 - (left - 1) % m.stage_count];
      double* kept = left == 1 ? m.kept + run * axes.nodes : nullptr;
      driver.gather({axes, stage, table, m.values, next, kept});
      double* spent = table;
      table = next, next = spent;
    }
  }
}

}  // namespace DRDM_TARGET
}  // namespace drdm
