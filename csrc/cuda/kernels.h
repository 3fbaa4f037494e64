// The CUDA kernels, declared without CUDA's headers. Each is enqueued, and returns without waiting.
// None uses atomics, so sums are the same on every run.
#pragma once

#include "launch.h"
#include "network.h"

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
void rotate(const Rotation* rotations, int count, bool back, float memory, Queue queue);

}  // namespace drdm::cuda_kernels
