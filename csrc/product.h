// A matrix product, as the bindings hand it to the CPU kernels. drdm_fast/ops/product.py says when
// it is used in the place of the library's.
#pragma once

#include <cstdint>

namespace drdm {

// One factor, as `lines` of `depth` numbers each: the rows of the left one, or the columns of the
// right one. In memory either the lines are contiguous, or the numbers at one depth are.
struct Lines {
  const float* data;
  int64_t lines, depth;
  int64_t stride;  // from one contiguous run to the next
  bool contiguous_lines;
};

struct Product {
  Lines left, right;
  float* out;  // (left.lines, right.lines)
  int64_t out_stride;
  bool adds;   // to what `out` holds
  bool rough;  // The factors may be rounded to bfloat16. Sums stay in float32.
};

}  // namespace drdm
