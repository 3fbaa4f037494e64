// Many equal steps on a lattice, with a task for each run of points or of nodes.
#include "march.h"

#include <algorithm>

#include "cpu/kernels.h"
#include "cpu/parallel.h"

namespace drdm::DRDM_KERNELS {
namespace {

constexpr int64_t kRun = 256;

template <int kAxes>
struct Driver {
  int threads;

  template <class Body>
  void in_runs(int64_t count, const Stage& stage, Body body) const {
    const bool many = stage.points * kAxes > kParallelGrain;
    parallel_for((count + kRun - 1) / kRun, many ? threads : 1,
                 [&](int64_t run) { body(run * kRun, std::min(count, (run + 1) * kRun)); });
  }

  void place(const Axes& axes, const Stage& stage) const {
    in_runs(stage.points, stage, [&](int64_t first, int64_t end) {
      int last[kAxes] = {};
      for (int64_t point = first; point < end; ++point)
        place_point<kAxes>(axes, stage, point, last);
    });
  }

  void solve(const Bands& bands) const { solve_bands(bands, threads); }

  void gather(const Gather& shared) const {
    in_runs(shared.axes.nodes, shared.stage, [&](int64_t first, int64_t end) {
      const Gather g = shared;  // The stores cannot alias a copy.
      for (int64_t node = first; node < end; ++node) gather_node<kAxes>(g, node);
    });
  }
};

}  // namespace

void march(const March& m, int threads) {
  if (m.axes.count == 1) run_march(m, Driver<1>{threads});
  if (m.axes.count == 2) run_march(m, Driver<2>{threads});
  if (m.axes.count == 3) run_march(m, Driver<3>{threads});
}

}  // namespace drdm::DRDM_KERNELS
