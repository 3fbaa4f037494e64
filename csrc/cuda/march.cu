// Many equal steps on a lattice, with a thread for each point or each node. The host enqueues them
// all, and waits for none.
#include "cuda/runtime.h"

namespace drdm::cuda_kernels {
namespace {

struct Placing {
  Axes axes;
  Stage stage;
};

template <int kAxes>
__global__ void __launch_bounds__(kThreads) place_kernel(const __grid_constant__ Placing p) {
  const int64_t point = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  int last[kAxes] = {};
  if (point < p.stage.points) place_point<kAxes>(p.axes, p.stage, point, last);
}

template <int kAxes>
__global__ void __launch_bounds__(kThreads) gather_kernel(const __grid_constant__ Gather g) {
  const int64_t node = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (node < g.axes.nodes) gather_node<kAxes>(g, node);
}

template <int kAxes>
struct MarchDriver {
  Queue queue;

  void place(const Axes& axes, const Stage& stage) const {
    enqueue("march", place_kernel<kAxes>, Placing{axes, stage}, groups_of(kThreads, stage.points),
            kThreads, queue);
  }

  void solve(const Bands& bands) const { solve_bands(bands, queue); }

  void gather(const Gather& g) const {
    enqueue("march", gather_kernel<kAxes>, g, groups_of(kThreads, g.axes.nodes), kThreads, queue);
  }
};

}  // namespace

void march(const March& m, Queue queue) {
  if (m.axes.count == 1) run_march(m, MarchDriver<1>{queue});
  if (m.axes.count == 2) run_march(m, MarchDriver<2>{queue});
  if (m.axes.count == 3) run_march(m, MarchDriver<3>{queue});
}

}  // namespace drdm::cuda_kernels
