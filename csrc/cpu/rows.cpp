// Runs a row op on the CPU: one task for each (row, chunk), one vector of columns at a time.
// clang-format off
#include "cpu/simd.h"
// clang-format on
#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "math/quad.h"
#include "ops/all.h"

namespace drdm::DRDM_KERNELS {
namespace {

// Four Philox states in flight hide the latency of the multiplication.
constexpr int kStates = 4;
constexpr int kPack = kLanes == 16 ? 4 : 2;  // AVX-512 has twice the registers
constexpr int kBlock = 2 * kStates * kLanes;

constexpr int kCounters = kBlock / 4;

// Writes the four values of each counter in turn.
DRDM_INLINE void draw_block(const NoiseKey& key, float sign, WideWords (&state)[kStates][4],
                            float* out) {
  philox(state, key.seed);
  Words words[kStates][2];
  Floats xi[kStates][2];
  DRDM_UNROLL
  for (int n = 0; n < kStates; ++n) {
    words[n][0] = Words((state[n][0] & 0xffffffffu) | state[n][2] << 32);
    words[n][1] = Words((state[n][1] & 0xffffffffu) | state[n][3] << 32);
  }
  draw(key, sign, words, xi);
  DRDM_UNROLL
  for (int n = 0; n < kStates; ++n) {
    store(out + 2 * n * kLanes, interleave<0>(xi[n][0], xi[n][1], LaneIndices{}));
    store(out + (2 * n + 1) * kLanes, interleave<kLanes / 2>(xi[n][0], xi[n][1], LaneIndices{}));
  }
}

DRDM_INLINE void fill_noise(const NoiseKey& key, const RowCounter& row, int64_t col, float* out) {
  WideWords lane, state[kStates][4];
  DRDM_UNROLL
  for (int k = 0; k < kLanes / 2; ++k) lane[k] = k;
  DRDM_UNROLL
  for (int n = 0; n < kStates; ++n) {
    state[n][0] = lane + uint64_t(col / 4 + n * kLanes / 2);
    state[n][1] = WideWords{} + row.path;
    state[n][2] = WideWords{} + row.step;
    state[n][3] = WideWords{} + row.iteration;
  }
  draw_block(key, row.sign, state, out);
}

// The noise of several short rows of `quads` counters each, which one alone would mostly waste.
__attribute__((noinline)) void fill_short_rows(const NoiseKey& key, int64_t first, int rows,
                                               int quads, float* out) {
  WideWords state[kStates][4] = {};
  float signs[kCounters];
  for (int i = 0, slot = 0; i < rows; ++i) {
    const RowCounter row = row_counter(key, first + i);
    for (int quad = 0; quad < quads; ++quad, ++slot) {
      const uint32_t words[] = {uint32_t(quad), row.path, row.step, row.iteration};
      for (int w = 0; w < 4; ++w) state[slot / (kLanes / 2)][w][slot % (kLanes / 2)] = words[w];
      signs[slot] = row.sign;
    }
  }
  draw_block(key, 1.f, state, out);
  for (int i = 0; key.mirror && i < 4 * rows * quads; ++i) out[i] *= signs[i / 4];
}

// One row's operands, resolved once so that the inner loop keeps them in registers.
struct Row {
  float* data[kMaxOperands];
  float value[kMaxOperands];
  bool varies[kMaxOperands];
  float scalar[2];
  int64_t cols;
};

constexpr int kAngleBlock = 512;
constexpr int kCosines = kAngleBlock + kLanes;  // where a block's cosines follow its sines

// sin and cos of x + shift for a block of columns and the one after it, so that neighbouring
// columns share them.
DRDM_INLINE void fill_angles(const Row& row, int64_t col, int64_t cols, float* out) {
  const float* x = row.data[0] + col;
  const int count = cols - col < kAngleBlock ? int(cols - col) : kAngleBlock;
  const Floats after = splat(col + count < cols ? x[count] : row.data[0][0]);
  const auto put = [&](int i, const auto& values) __attribute__((always_inline)) {
    const auto angle = sin_cos(values + row.value[1]);
    DRDM_UNROLL
    for (size_t k = 0; k < sizeof values / sizeof(Floats); ++k) {
      store(out + i + k * kLanes, angle.sin.v[k]);
      store(out + i + k * kLanes + kCosines, angle.cos.v[k]);
    }
  };
  int i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
    put(i, Pack<Floats, 2>{{load(x + i), load(x + i + kLanes)}});
  }
  for (; i <= count; i += kLanes) {
    const int rest = count - i < kLanes ? count - i : kLanes;
    put(i, Pack<Floats, 1>{{first_lanes(rest, load(x + i, rest), after)}});
  }
  // The last vector's unused lane reads this. A stale large number would change how sin_cos
  // treats the other lanes.
  if (count % kLanes) out[i] = out[i + kCosines] = 0;
}

// The processor's own prefetcher stops at each page, and leaves the arithmetic waiting.
template <class Op>
DRDM_INLINE void prefetch(const Row& row, int64_t col) {
  constexpr int kAhead = 1024, kLine = 16;
  DRDM_UNROLL
  for (size_t i = 0; i < sizeof(Op::kOperands) / sizeof(Operand); ++i) {
    const Shape shape = Op::kOperands[i].shape;
    if (shape != Shape::kFull && shape != Shape::kBroadcast) continue;
    if (!row.varies[i]) continue;
    DRDM_UNROLL
    for (int k = 0; k < kPack * kLanes; k += kLine) {
      __builtin_prefetch(row.data[i] + col + kAhead + k, 0, 2);
    }
  }
}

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
  const float* ready;  // these columns' noise or angles

  static DRDM_INLINE V read(const float* p) {
    V x;
    DRDM_UNROLL
    for (int k = 0; k < N; ++k) x.v[k] = load(p + k * kLanes);
    return x;
  }

  DRDM_INLINE bool has(int i) const { return row.data[i] != nullptr; }
  DRDM_INLINE float scalar(int i) const { return row.scalar[i]; }
  DRDM_INLINE V table(int i, int k) const {
    const float* p = row.data[i] + k * row.cols + col;
    return kLast ? V{{load(p, count)}} : read(p);
  }
  DRDM_INLINE V full(int i) const { return table(i, 0); }
  DRDM_INLINE float per_row(int i) const { return row.value[i]; }
  DRDM_INLINE V per_column(int i) const { return full(i); }
  DRDM_INLINE V broadcast(int i) const {
    if (row.varies[i]) return full(i);
    V x;
    DRDM_UNROLL
    for (int k = 0; k < N; ++k) x.v[k] = splat(row.value[i]);
    return x;
  }
  DRDM_INLINE V next(int i) const {
    const float* p = row.data[i];
    if (!kLast) return read(p + col + 1);
    return {{first_lanes(count - 1, load(p + col + 1, count - 1), splat(p[0]))}};
  }
  DRDM_INLINE V noise() const { return read(ready); }
  DRDM_INLINE SinCos<V> angle(int on) const {
    return {read(ready + on), read(ready + on + kCosines)};
  }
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
      // The vectors are added to each other first, so that only one addition waits on the last.
      Floats sum = kLast ? first_lanes(count, terms[s].v[0], Floats{}) : terms[s].v[0];
      DRDM_UNROLL
      for (int k = 1; k < N; ++k) sum += terms[s].v[k];
      sums[s] += sum;
    }
  }
};

template <class Op>
DRDM_INLINE Row resolve_row(const Launch& launch, int64_t index) {
  constexpr int kCount = sizeof(Op::kOperands) / sizeof(Operand);
  Row row{{}, {}, {}, {float(launch.scalar[0]), float(launch.scalar[1])}, launch.cols};
  DRDM_UNROLL
  for (int i = 0; i < kCount; ++i) {
    const Mat& m = launch.operand[i];
    if (!m.data) continue;
    const Shape shape = Op::kOperands[i].shape;
    row.data[i] = static_cast<float*>(m.data) + (shape == Shape::kTable ? 0 : index * m.row);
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
  constexpr int64_t kStride = Op::kNoise ? kBlock : Op::kAngles ? kAngleBlock : kChunk;
  Floats sums[Op::kSums + 1] = {};
  alignas(Floats) float buffer[2 * kCosines];
  for (int64_t block = begin; block < end; block += kStride) {
    if (Op::kNoise) fill_noise(launch.key, counter, block, buffer);
    if (Op::kAngles) fill_angles(row, block, launch.cols, buffer);
    const auto ready = [&](int64_t col) {
      return buffer + (Op::kNoise || Op::kAngles) * (col - block);
    };
    const int64_t stop = block + kStride < last ? block + kStride : last;
    int64_t col = block;
    for (; col + kPack * kLanes <= stop; col += kPack * kLanes) {
      prefetch<Op>(row, col);
      VectorAt<kPack, false>{row, col, kLanes, ready(col)}.apply<Op>(sums);
    }
    for (; col < stop; col += kLanes) {
      VectorAt<1, false>{row, col, kLanes, ready(col)}.apply<Op>(sums);
    }
    if (last < block + kStride) {
      VectorAt<1, true>{row, last, int(launch.cols - last), ready(last)}.apply<Op>(sums);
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

template <class Op>
void run_short_rows(const Launch& launch, int threads) {
  const int cols = int(launch.cols), quads = (cols + 3) / 4, each = kCounters / quads;
  parallel_for((launch.rows + each - 1) / each, threads, [&](int64_t block) {
    alignas(Floats) float noise[kBlock + kLanes] = {};
    const int64_t first = block * each;
    const int rows = launch.rows - first < each ? int(launch.rows - first) : each;
    fill_short_rows(launch.key, first, rows, quads, noise);
    for (int i = 0; i < rows; ++i) {
      const Row row = resolve_row<Op>(launch, first + i);
      Floats sums[Op::kSums + 1] = {};
      for (int col = 0; col < cols; col += kLanes) {
        const int count = cols - col < kLanes ? cols - col : kLanes;
        VectorAt<1, true>{row, col, count, noise + 4 * quads * i + col}.apply<Op>(sums);
      }
      float* out = static_cast<float*>(launch.sums) + (first + i) * Op::kSums;
      for (int s = 0; s < Op::kSums; ++s) out[s] = sum_lanes(sums[s]);
    }
  });
}

template <class Op, class T>
void run(const Launch& launch, int threads) {
  const int64_t chunks = (launch.cols + kChunk - 1) / kChunk;
  const bool large = launch.rows * launch.cols * (1 + Op::kTableRows / 8) > kParallelGrain;
  if constexpr (Op::kNoise && sizeof(T) == sizeof(float)) {
    if (launch.cols <= kBlock / 2) return run_short_rows<Op>(launch, large ? threads : 1);
  }
  parallel_for(launch.rows * chunks, large ? threads : 1, [&](int64_t task) {
    const int64_t row = chunks == 1 ? task : task / chunks, chunk = task - row * chunks;
    const int64_t begin = chunk * kChunk, end = chunk + 1 < chunks ? begin + kChunk : launch.cols;
    run_chunk<Op>(launch, row, begin, end, static_cast<T*>(launch.sums) + task * Op::kSums);
  });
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
