// Presents the CUDA kernels to the real bindings as if they were the portable CPU kernels.
#include <stdexcept>

#include "cpu/kernels.h"
#include "cuda/kernels.h"

namespace drdm::portable_kernels {

void run_rows(int op, DType dtype, const Launch& launch, int) {
  cuda_kernels::run_rows(op, dtype, launch, 0, 0);
}

void project(const Projection&, int) { throw std::logic_error("a GPU uses cuBLAS for this"); }
void project_backward(const Projection& p, int threads) { project(p, threads); }
void perceptron(const Perceptron&, int threads) { project({}, threads); }
void perceptron_backward(const Perceptron&, int threads) { project({}, threads); }
void rotate(const Rotation*, int, bool, float, int threads) { project({}, threads); }

}  // namespace drdm::portable_kernels
