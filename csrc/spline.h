// Tensor-product cubic splines in float64: what one point or one line needs, for the CPU and CUDA
// drivers alike. drdm_fast/ops/spline.py describes the layout.
#pragma once

#include "math/scalar.h"

namespace drdm {

constexpr int kMaxAxes = 4;
constexpr double kRounding = 2e-5;  // as _ROUNDING in spline.py

// One interval of an axis. Function first + j there is sum_p basis[p][j] u^p, where
// u = (x - origin) * inverse_width. It serves the points from `begin` to the next cell's.
struct Cell {
  double begin, origin, inverse_width, first;
  double basis[4][4];
};
constexpr int kCellColumns = sizeof(Cell) / sizeof(double);

struct Spline {
  int64_t rows;
  int axes;
  bool slopes;
  const double* x;      // (rows, axes)
  const double* table;  // of the coefficients, with `sizes` as its shape
  double* out;          // (rows, 1), or with `slopes` (rows, 1 + axes)
  const Cell* cells[kMaxAxes];
  int counts[kMaxAxes], sizes[kMaxAxes];
};

// The (outer, size, inner) array `data`, and the (size, 5) factors of a matrix with five bands:
// L's two below the diagonal, the inverse of U's diagonal, and U's two above it.
struct Bands {
  int64_t outer, size, inner;
  const double* factors;
  double* data;
};

inline namespace DRDM_TARGET {

#ifdef __CUDACC__
struct Four {
  double v[4];
  DRDM_INLINE double operator[](int k) const { return v[k]; }
  DRDM_INLINE Four operator+(const Four& b) const {
    return {v[0] + b[0], v[1] + b[1], v[2] + b[2], v[3] + b[3]};
  }
  DRDM_INLINE Four operator*(const Four& b) const {
    return {v[0] * b[0], v[1] * b[1], v[2] * b[2], v[3] * b[3]};
  }
  DRDM_INLINE Four operator*(double b) const { return {v[0] * b, v[1] * b, v[2] * b, v[3] * b}; }
};
#else
typedef double Four __attribute__((vector_size(32)));
#endif

DRDM_INLINE Four four_at(const double* p) { return Four{p[0], p[1], p[2], p[3]}; }

DRDM_INLINE double dot(const Four& a, const Four& b) {
  return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3]);
}

// The cell of x. Points often come in order, so the last point's cell and the next are tried first.
DRDM_INLINE int find_cell(const Cell* cells, int count, double x, int last) {
  if (x >= cells[last].begin) {
    if (last + 1 == count || x < cells[last + 1].begin) return last;
    if (last + 2 == count || x < cells[last + 2].begin) return last + 1;
  }
  int low = 0;
  for (int size = count; size > 1; size -= size / 2) {
    low += x >= cells[low + size / 2].begin ? size / 2 : 0;
  }
  return low;
}

DRDM_INLINE double within_cell(double u) { return u < 0 ? 0 : u > 1 ? 1 : u; }

// The values at u of the four functions that are not 0 in a cell.
DRDM_INLINE Four cell_functions(const Cell& cell, double u) {
  const Four upper = (four_at(cell.basis[3]) * u + four_at(cell.basis[2])) * u;
  return (upper + four_at(cell.basis[1])) * u + four_at(cell.basis[0]);
}

// The index of the first of them. A damaged file must not lead outside the table.
DRDM_INLINE int64_t first_function(const Cell& cell, int size) {
  return cell.first >= 0 && cell.first <= size - 4 ? int64_t(cell.first) : 0;
}

// Whether a point that is `excess` widths beyond its cell is there by rounding alone.
DRDM_INLINE bool on_an_end(const Cell* cells, int count, const Cell& cell, double excess) {
  const Cell& end = cells[count - 1];
  const double extent = end.origin + 1 / end.inverse_width - cells[0].origin;
  const double position = cell.origin < 0 ? -cell.origin : cell.origin;
  const double slack = kRounding * (position + extent) * cell.inverse_width;
  return -slack <= excess && excess <= slack;
}

// The table summed against the weights of all axes from kAxis on but the last. sum[0] is for the
// value, and sum[1 + a] for the derivative along axis a.
template <int kAxes, int kAxis, bool kSlopes>
DRDM_INLINE void contract(const double* table, const int64_t* strides, const Four* weights,
                          const Four* rates, Four* sum) {
  if constexpr (kAxis == kAxes - 1) {
    sum[0] = four_at(table);
  } else {
    DRDM_UNROLL
    for (int j = 0; j < 4; ++j) {
      Four part[kAxes];
      contract<kAxes, kAxis + 1, kSlopes>(table + j * strides[kAxis], strides, weights, rates,
                                          part);
      const double weight = weights[kAxis][j];
      sum[0] = j ? sum[0] + part[0] * weight : part[0] * weight;
      if constexpr (kSlopes) {
        const Four along = part[0] * rates[kAxis][j];
        sum[1 + kAxis] = j ? sum[1 + kAxis] + along : along;
        DRDM_UNROLL
        for (int a = kAxis + 2; a < kAxes; ++a) {
          sum[a] = j ? sum[a] + part[a] * weight : part[a] * weight;
        }
      }
    }
  }
}

// `last` holds each axis's cell of the point before, and gets this point's.
template <int kAxes, bool kSlopes>
DRDM_INLINE void spline_at(const Spline& s, int64_t row, int* last) {
  Four weights[kAxes], rates[kAxes], sum[kAxes];
  int64_t strides[kAxes], stride = 1, offset = 0;
  DRDM_UNROLL
  for (int a = kAxes - 1; a >= 0; --a) {
    const double x = s.x[row * kAxes + a];
    const Cell& cell = s.cells[a][last[a] = find_cell(s.cells[a], s.counts[a], x, last[a])];
    const double free = (x - cell.origin) * cell.inverse_width;
    const double u = within_cell(free);
    weights[a] = cell_functions(cell, u);
    if constexpr (kSlopes) {
      const Four b1 = four_at(cell.basis[1]), b2 = four_at(cell.basis[2]);
      const Four b3 = four_at(cell.basis[3]);
      const bool inside = u == free || on_an_end(s.cells[a], s.counts[a], cell, free - u);
      rates[a] = (b3 * (3 * u * u) + b2 * (2 * u) + b1) * (inside ? cell.inverse_width : 0);
    }
    offset += first_function(cell, s.sizes[a]) * stride;
    strides[a] = stride, stride *= s.sizes[a];
  }
  contract<kAxes, 0, kSlopes>(s.table + offset, strides, weights, rates, sum);
  double* out = s.out + row * (kSlopes ? 1 + kAxes : 1);
  out[0] = dot(sum[0], weights[kAxes - 1]);
  if constexpr (kSlopes) {
    DRDM_UNROLL
    for (int a = 1; a < kAxes; ++a) out[a] = dot(sum[a], weights[kAxes - 1]);
    out[kAxes] = dot(sum[0], rates[kAxes - 1]);
  }
}

// Solves for `count` lines of the array, of which the first begins at `line` and each of the others
// `across` numbers further on.
DRDM_INLINE void solve_lines(const Bands& b, double* line, int64_t count, int64_t across) {
  const int64_t step = b.inner;
  for (int64_t i = 1; i < b.size; ++i) {
    const double *f = b.factors + 5 * i, far = i > 1 ? f[0] : 0, near = f[1];
    double* here = line + i * step;
    const double *one = here - step, *two = i > 1 ? one - step : one;
    for (int64_t k = 0; k < count; ++k) {
      here[k * across] -= far * two[k * across] + near * one[k * across];
    }
  }
  for (int64_t i = b.size - 1; i >= 0; --i) {
    const bool has_one = i + 1 < b.size, has_two = i + 2 < b.size;
    const double *f = b.factors + 5 * i, scale = f[2];
    const double near = has_one ? f[3] : 0, far = has_two ? f[4] : 0;
    double* here = line + i * step;
    const double *one = has_one ? here + step : here, *two = has_two ? one + step : one;
    for (int64_t k = 0; k < count; ++k) {
      here[k * across] =
          (here[k * across] - far * two[k * across] - near * one[k * across]) * scale;
    }
  }
}

}  // namespace DRDM_TARGET
}  // namespace drdm
