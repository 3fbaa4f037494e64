// The CUDA kernels, declared without CUDA's headers. Each is enqueued, and returns without waiting.
// None uses atomics, so sums are the same on every run.
#pragma once

#include "curves.h"
#include "launch.h"
#include "march.h"
#include "network.h"
#include "spline.h"
#include "wide.h"

namespace drdm::cuda_kernels {

struct Queue {
  int device;
  uintptr_t stream;
};

void run_rows(int op, DType dtype, const Launch& launch, Queue queue);
void project(const Projection& p, Queue queue);
void project_backward(const Projection& p, Queue queue);
void perceptron(const Perceptron& p, Queue queue);
void perceptron_backward(const Perceptron& p, int shares, Queue queue);
void wide(const Wide& w, Queue queue);
void rotate(const Rotation* rotations, int count, bool back, float memory, Queue queue);
void spline(const Spline& s, Queue queue);
void solve_bands(const Bands& b, Queue queue);
void march(const March& m, Queue queue);
void curves(const Curves& c, Queue queue);
void curve_moments(const Moments& m, Queue queue);

}  // namespace drdm::cuda_kernels
