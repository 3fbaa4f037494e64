// Sums of Chebyshev curves and surfaces with fixed coefficients, and the moments that fit them.
// drdm_fast/ops/curves.py gives the formulas. V is one row's number, or a vector across rows, so
// that narrow points fill a vector as well as wide ones do.
#pragma once

#include <cstdint>

namespace drdm {

constexpr int kCurveTerms = 12, kSurfaceTerms = 8;
constexpr int kSquares = 2 * kCurveTerms - 3, kMoments = kSquares + kCurveTerms - 1;
constexpr int64_t kMomentRows = 256;  // whose moments are summed apart from the others'

struct Curves {
  int64_t rows, cols, sums, pairs;  // There are one or two sums, and surfaces add to the first.
  const float* x;
  const float* center;
  const float* inverse_scale;
  const float* curves;    // (cols, sums, kCurveTerms)
  const float* columns;   // (pairs, 2)
  const float* surfaces;  // (pairs, kSurfaceTerms, kSurfaceTerms)
  float* values;          // (rows, sums); with `slopes`, it is read as the weight of each sum
  float* slopes;          // (rows, cols), or null
};

struct Moments {
  int64_t rows, cols;
  const float* x;
  const float* center;
  const float* inverse_scale;
  const float* slopes;   // (rows, cols)
  const float* weights;  // (rows)
  float* out;            // (blocks of kMomentRows, cols, kMoments)
};

}  // namespace drdm
