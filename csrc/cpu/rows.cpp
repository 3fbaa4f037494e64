// Runs a row op on the CPU: one task for each (row, chunk), one vector of columns at a time.
// clang-format off
#include "cpu/simd.h"
// clang-format on
#include "cpu/kernels.h"
#include "math/quad.h"
#include "ops/all.h"

namespace drdm::DRDM_KERNELS {
namespace {

// Four Philox states in flight hide the latency of the multiplication.
constexpr int kStates = 4;
constexpr int kPack = 2;
constexpr int kBlock = 2 * kStates * kLanes;

DRDM_INLINE void fill_noise(const NoiseKey& key, const RowCounter& row, int64_t col, Floats* out) {
  WideWords lane, state[kStates][4];
  DRDM_UNROLL
  for (int k = 0; k < kLanes / 2; ++k) lane[k] = k;
  DRDM_UNROLL
  for (int n = 0; n < kStates; ++n) {
    state[n][0] = lane + uint64_t(col / 4 + n * kLanes / 2);
    state[n][1] = WideWords{} + row.path;
    state[n][2] = WideWords{} + row.step;
    state[n][3] = WideWords{} + key.iteration;
  }
  philox(state, key.seed);
  Words words[kStates][2];
  Floats xi[kStates][2];
  DRDM_UNROLL
  for (int n = 0; n < kStates; ++n) {
    words[n][0] = Words((state[n][0] & 0xffffffffu) | state[n][2] << 32);
    words[n][1] = Words((state[n][1] & 0xffffffffu) | state[n][3] << 32);
  }
  draw(key, row.sign, words, xi);
  DRDM_UNROLL
  for (int n = 0; n < kStates; ++n) {
    out[2 * n] = interleave<0>(xi[n][0], xi[n][1], LaneIndices{});
    out[2 * n + 1] = interleave<kLanes / 2>(xi[n][0], xi[n][1], LaneIndices{});
  }
}

// One row's operands, resolved once so that the inner loop keeps them in registers.
struct Row {
  float* data[kMaxOperands];
  float value[kMaxOperands];
  bool varies[kMaxOperands];
  float scalar[2];
};

// An op's view of N vectors of columns. One vector alone would leave the processor waiting on the
// polynomials' latency. kLast marks the row's last vector, where `count` columns remain and next()
// wraps around.
template <int N, bool kLast>
struct VectorAt {
  using T = float;
  using V = Pack<Floats, N>;
  const Row& row;
  int64_t col;
  int count;
  const Floats* xi;

  static DRDM_INLINE V read(const float* p) {
    V x;
    DRDM_UNROLL
    for (int k = 0; k < N; ++k) x.v[k] = load(p + k * kLanes);
    return x;
  }

  DRDM_INLINE bool has(int i) const { return row.data[i] != nullptr; }
  DRDM_INLINE float scalar(int i) const { return row.scalar[i]; }
  DRDM_INLINE V full(int i) const {
    return kLast ? V{{load(row.data[i] + col, count)}} : read(row.data[i] + col);
  }
  DRDM_INLINE float per_row(int i) const { return row.value[i]; }
  DRDM_INLINE V per_column(int i) const { return full(i); }
  DRDM_INLINE V alternating(int i) const { return full(i); }
  DRDM_INLINE V broadcast(int i) const { return row.varies[i] ? full(i) : V{} + row.value[i]; }
  DRDM_INLINE V next(int i) const {
    const float* p = row.data[i];
    if (!kLast) return read(p + col + 1);
    return {{first_lanes(count - 1, load(p + col + 1, count - 1), splat(p[0]))}};
  }
  DRDM_INLINE V noise() const { return read(reinterpret_cast<const float*>(xi)); }
  DRDM_INLINE void store(int i, const V& x) const {
    if (kLast) return drdm::store(row.data[i] + col, x.v[0], count);
    DRDM_UNROLL
    for (int k = 0; k < N; ++k) drdm::store(row.data[i] + col + k * kLanes, x.v[k]);
  }

  template <class Op>
  DRDM_INLINE void apply(Floats* sums) const {
    V terms[Op::kSums + 1];
    Op::apply(*this, terms);
    DRDM_UNROLL
    for (int s = 0; s < Op::kSums; ++s) {
      DRDM_UNROLL
      for (int k = 0; k < N; ++k) {
        sums[s] += kLast ? first_lanes(count, terms[s].v[k], Floats{}) : terms[s].v[k];
      }
    }
  }
};

template <class Op>
DRDM_INLINE Row resolve_row(const Launch& launch, int64_t index) {
  constexpr int kCount = sizeof(Op::kOperands) / sizeof(Operand);
  Row row{{}, {}, {}, {float(launch.scalar[0]), float(launch.scalar[1])}};
  DRDM_UNROLL
  for (int i = 0; i < kCount; ++i) {
    const Mat& m = launch.operand[i];
    if (!m.data) continue;
    const Shape shape = Op::kOperands[i].shape;
    row.data[i] =
        static_cast<float*>(m.data) + (shape == Shape::kAlternating ? index & 1 : index) * m.row;
    row.varies[i] = m.col != 0;
    if (shape == Shape::kPerRow || shape == Shape::kBroadcast) row.value[i] = *row.data[i];
  }
  return row;
}

template <class Op>
void run_chunk(const Launch& launch, int64_t index, int64_t begin, int64_t end, float* out) {
  const Row row = resolve_row<Op>(launch, index);
  const RowCounter counter = Op::kNoise ? row_counter(launch.key, index) : RowCounter{};
  const int64_t last = (launch.cols - 1) / kLanes * kLanes;
  constexpr int64_t kStride = Op::kNoise ? kBlock : kChunk;
  Floats sums[Op::kSums + 1] = {}, noise[kBlock / kLanes];
  for (int64_t block = begin; block < end; block += kStride) {
    if (Op::kNoise) fill_noise(launch.key, counter, block, noise);
    const int64_t stop = block + kStride < last ? block + kStride : last;
    const Floats* xi = noise;
    int64_t col = block;
    for (; col + kPack * kLanes <= stop; col += kPack * kLanes, xi += kPack * Op::kNoise) {
      VectorAt<kPack, false>{row, col, kLanes, xi}.apply<Op>(sums);
    }
    for (; col < stop; col += kLanes, xi += Op::kNoise) {
      VectorAt<1, false>{row, col, kLanes, xi}.apply<Op>(sums);
    }
    if (last < block + kStride) {
      VectorAt<1, true>{row, last, int(launch.cols - last), xi}.apply<Op>(sums);
    }
  }
  DRDM_UNROLL
  for (int s = 0; s < Op::kSums; ++s) out[s] = sum_lanes(sums[s]);
}

template <class Op>
void run_chunk(const Launch& launch, int64_t index, int64_t begin, int64_t end, double* out) {
  const RowCounter counter = Op::kNoise ? row_counter(launch.key, index) : RowCounter{};
  for (int s = 0; s < Op::kSums; ++s) out[s] = 0;
  for (int64_t col = begin; col < end; col += 4) {
    QuadAt<double>{launch, counter, index, col}.apply<Op>(out);
  }
}

template <class Op, class T>
void run(const Launch& launch, int threads) {
  const int64_t chunks = (launch.cols + kChunk - 1) / kChunk;
#pragma omp parallel for collapse(2) \
    num_threads(threads) if (launch.rows * launch.cols > kParallelGrain)
  for (int64_t row = 0; row < launch.rows; ++row) {
    for (int64_t chunk = 0; chunk < chunks; ++chunk) {
      const int64_t begin = chunk * kChunk, end = chunk + 1 < chunks ? begin + kChunk : launch.cols;
      T* sums = static_cast<T*>(launch.sums) + (row * chunks + chunk) * Op::kSums;
      run_chunk<Op>(launch, row, begin, end, sums);
    }
  }
}

}  // namespace

void run_rows(int op, DType dtype, const Launch& launch, int threads) {
  AllOps::each([&](int index, auto candidate) {
    using Op = decltype(candidate);
    if (index != op) return;
    dtype == DType::kFloat64 ? run<Op, double>(launch, threads) : run<Op, float>(launch, threads);
  });
}

}  // namespace drdm::DRDM_KERNELS
