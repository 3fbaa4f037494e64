// Presents the CUDA kernels to the real bindings as if they were the portable CPU kernels.
#include "cpu/kernels.h"
#include "cuda/kernels.h"

namespace drdm::portable_kernels {

void run_rows(int op, DType dtype, const Launch& launch, int) {
  cuda_kernels::run_rows(op, dtype, launch, {});
}
void product(const Product&, int) { __builtin_trap(); }  // cuBLAS does this work.
void project(const Projection& p, int) { cuda_kernels::project(p, {}); }
void project_backward(const Projection& p, int) { cuda_kernels::project_backward(p, {}); }
void perceptron(const Perceptron& p, int) { cuda_kernels::perceptron(p, {}); }
void perceptron_backward(const Perceptron& p, int shares) {
  cuda_kernels::perceptron_backward(p, shares, {});
}
void wide(const Wide& w, int) { cuda_kernels::wide(w, {}); }
void rotate(const Rotation* r, int count, bool back, float memory, int) {
  cuda_kernels::rotate(r, count, back, memory, {});
}
void spline(const Spline& s, int) { cuda_kernels::spline(s, {}); }
void solve_bands(const Bands& b, int) { cuda_kernels::solve_bands(b, {}); }
void march(const March& m, int) { cuda_kernels::march(m, {}); }
void curves(const Curves& c, int) { cuda_kernels::curves(c, {}); }
void curve_moments(const Moments& m, int) { cuda_kernels::curve_moments(m, {}); }

}  // namespace drdm::portable_kernels
