// Runs a row op on a GPU. Neighbouring threads take neighbouring quads, so accesses are coalesced
// and 16 bytes wide. A short row gets one warp; a long one gets a block for each chunk, so 32 rows
// of 10^5 columns make 800 blocks. There are no atomics: sums are the same on every run.
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "cuda/kernels.h"
#include "math/quad.h"
#include "ops/all.h"

namespace drdm::cuda_kernels {
namespace {

constexpr int kWarp = 32;
constexpr int kThreads = 256;
constexpr int64_t kWarpRowLimit = 512;  // the longest row that one warp takes alone

template <class T>
__device__ T warp_sum(T value) {
  DRDM_UNROLL
  for (int offset = kWarp / 2; offset > 0; offset /= 2) {
    value += __shfl_down_sync(0xffffffffu, value, offset);
  }
  return value;
}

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
  // Only gridDim.x goes beyond 65535, so it counts both rows and chunks.
  const unsigned chunks = unsigned((launch.cols + kChunk - 1) / kChunk),
                 chunk = blockIdx.x % chunks;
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

void check(cudaError_t status, const char* what) {
  if (status != cudaSuccess) {
    throw std::runtime_error(std::string("CUDA ") + what + ": " + cudaGetErrorString(status));
  }
}

class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "cudaGetDevice");
    if (device_ != previous_) check(cudaSetDevice(device_), "cudaSetDevice");
  }
  ~DeviceGuard() {
    if (device_ != previous_) cudaSetDevice(previous_);
  }

 private:
  int device_;
  int previous_ = 0;
};

template <class Op, class S>
void enqueue(Launch launch, cudaStream_t stream) {
  const unsigned width = launch.cols <= kWarpRowLimit ? kWarp : kThreads, height = kThreads / width;
  const int64_t groups = (launch.rows + height - 1) / height;
  const int64_t chunks = (launch.cols + kChunk - 1) / kChunk;
  if (groups > INT32_MAX / chunks) {
    throw std::invalid_argument(std::string(Op::kName) + ": the buffer exceeds CUDA's grid limits");
  }
  void* arguments[] = {&launch};
  check(cudaLaunchKernel(row_kernel<Op, S>, dim3(unsigned(groups * chunks)), dim3(width, height),
                         arguments, 0, stream),
        Op::kName);
}

}  // namespace

void run_rows(int op, DType dtype, const Launch& launch, int device, uintptr_t stream) {
  const DeviceGuard guard(device);
  const auto queue = reinterpret_cast<cudaStream_t>(stream);
  AllOps::each([&](int index, auto candidate) {
    using Op = decltype(candidate);
    if (index != op) return;
    if (dtype == DType::kFloat32) enqueue<Op, float>(launch, queue);
    if (dtype == DType::kFloat64) enqueue<Op, double>(launch, queue);
    if (dtype == DType::kBFloat16) enqueue<Op, BFloat16>(launch, queue);
  });
}

}  // namespace drdm::cuda_kernels
