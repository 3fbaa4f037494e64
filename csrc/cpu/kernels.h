// The CPU kernels, compiled once for each instruction set.
#pragma once

#include "curves.h"
#include "launch.h"
#include "march.h"
#include "network.h"
#include "product.h"
#include "spline.h"
#include "wide.h"

#define DRDM_DECLARE_KERNELS(target)                                                 \
  namespace drdm::target##_kernels {                                                 \
    void run_rows(int op, DType dtype, const Launch& launch, int threads);           \
    void product(const Product& p, int threads);                                     \
    void project(const Projection& p, int threads);                                  \
    void project_backward(const Projection& p, int threads);                         \
    void perceptron(const Perceptron& p, int threads);                               \
    void perceptron_backward(const Perceptron& p, int threads);                      \
    void wide(const Wide& w, int threads);                                           \
    void rotate(const Rotation* r, int count, bool back, float memory, int threads); \
    void spline(const Spline& s, int threads);                                       \
    void solve_bands(const Bands& b, int threads);                                   \
    void march(const March& m, int threads);                                         \
    void curves(const Curves& c, int threads);                                       \
    void curve_moments(const Moments& m, int threads);                               \
  }
DRDM_DECLARE_KERNELS(portable)
DRDM_DECLARE_KERNELS(avx2)
DRDM_DECLARE_KERNELS(avx512)
#undef DRDM_DECLARE_KERNELS

namespace drdm {
// Below this many elements, waking a second thread costs more than it saves.
constexpr int64_t kParallelGrain = 8192;
}  // namespace drdm
