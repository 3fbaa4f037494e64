// Runs a row op on a GPU. Neighbouring threads take neighbouring quads, so accesses are coalesced
// and 16 bytes wide. A short row gets one warp; a long one gets a block for each chunk, so 32 rows
// of 10^5 columns make 800 blocks.
#include "cuda/runtime.h"
#include "math/quad.h"
#include "ops/all.h"

namespace drdm::cuda_kernels {
namespace {

constexpr int64_t kWarpRowLimit = 512;  // the longest row that one warp takes alone

// The threads along x share a row. Leaves their totals in the first of them.
template <int kSums, class T>
__device__ void reduce_row(T* sums) {
  __shared__ T partial[kSums][kThreads / kWarp];
  DRDM_UNROLL
  for (int s = 0; s < kSums; ++s) sums[s] = warp_sum(sums[s]);
  if (blockDim.x == kWarp) return;
  const int warp = threadIdx.x / kWarp, lane = threadIdx.x % kWarp;
  if (lane == 0) {
    DRDM_UNROLL
    for (int s = 0; s < kSums; ++s) partial[s][warp] = sums[s];
  }
  __syncthreads();
  if (warp != 0) return;
  DRDM_UNROLL
  for (int s = 0; s < kSums; ++s) {
    sums[s] = warp_sum(lane < kThreads / kWarp ? partial[s][lane] : T(0));
  }
}

template <class Op, class S>
__global__ void __launch_bounds__(kThreads, 1) row_kernel(const __grid_constant__ Launch launch) {
  using T = typename QuadAt<S>::T;
  const unsigned chunks = unsigned(groups_of(kChunk, launch.cols)), chunk = blockIdx.x % chunks;
  const int64_t row = int64_t(blockIdx.x / chunks) * blockDim.y + threadIdx.y;
  // Whole warps leave here, and only from blocks that use no barrier.
  if (row >= launch.rows) return;
  const RowCounter counter = Op::kNoise ? row_counter(launch.key, row) : RowCounter{};
  const int64_t begin = chunk * kChunk;
  const int64_t end = begin + kChunk < launch.cols ? begin + kChunk : launch.cols;
  T sums[Op::kSums + 1] = {};
  for (int64_t col = begin + 4 * threadIdx.x; col < end; col += 4 * blockDim.x) {
    QuadAt<S>{launch, counter, row, col}.template apply<Op>(sums);
  }
  if constexpr (Op::kSums > 0) {
    reduce_row<Op::kSums>(sums);
    if (threadIdx.x != 0) return;
    T* out = static_cast<T*>(launch.sums) + (row * chunks + chunk) * Op::kSums;
    DRDM_UNROLL
    for (int s = 0; s < Op::kSums; ++s) out[s] = sums[s];
  }
}

template <class Op, class S>
void enqueue_rows(const Launch& launch, Queue queue) {
  const unsigned width = launch.cols <= kWarpRowLimit ? kWarp : kThreads;
  const int64_t blocks = groups_of(kThreads / width, launch.rows) * groups_of(kChunk, launch.cols);
  enqueue(Op::kName, row_kernel<Op, S>, launch, blocks, width, queue);
}

}  // namespace

void run_rows(int op, DType dtype, const Launch& launch, Queue queue) {
  AllOps::each([&](int index, auto candidate) {
    using Op = decltype(candidate);
    if (index != op) return;
    if (dtype == DType::kFloat32) enqueue_rows<Op, float>(launch, queue);
    if (dtype == DType::kFloat64) enqueue_rows<Op, double>(launch, queue);
    if (dtype == DType::kBFloat16) enqueue_rows<Op, BFloat16>(launch, queue);
  });
}

}  // namespace drdm::cuda_kernels
