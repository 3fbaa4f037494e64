// Runs the last block of every kernel at the paper's largest shapes. The buffers are address space
// only, and a page is usable only where that block belongs, so a wrong index is a crash.
#include <sys/mman.h>

#include <iterator>

#include "cuda/perceptron.cu"
#include "cuda/project.cu"
#include "cuda/rows.cu"

using namespace drdm;

namespace {

constexpr float kUntouched = 0.625f;

struct Reserved {
  float* data;
  int64_t size;

  explicit Reserved(int64_t count) : size(count) {
    void* p =
        mmap(nullptr, 4 * size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    shim::require(p != MAP_FAILED, "no address space");
    data = static_cast<float*>(p);
  }
  void open(int64_t first, int64_t end) const {
    first = (first < 0 ? 0 : first) / 1024 * 1024;
    shim::require(!mprotect(data + first, 4 * (end - first), PROT_READ | PROT_WRITE), "mprotect");
    for (int64_t i = first; i < end; ++i) data[i] = kUntouched;
  }
  bool written() const { return data[size - 1] != kUntouched; }
};

template <class Op>
void check(int index, int64_t rows, int64_t cols) {
  const int64_t tail = 2 * kChunk;  // more than the last block covers
  Launch launch{rows, cols, {}, nullptr, {0.5, 0.7}, {1, 0, 0, 0, 0, 1u << 30}};
  std::vector<Reserved> buffers;
  for (size_t i = 0; i < std::size(Op::kOperands); ++i) {
    const Shape shape = Op::kOperands[i].shape;
    const int64_t height = shape == Shape::kTable       ? Op::kTableRows
                           : shape == Shape::kPerColumn ? 1
                                                        : rows;
    const int64_t width = shape == Shape::kPerRow ? 1 : cols;
    const Reserved& buffer = buffers.emplace_back(height * width);
    buffer.open(buffer.size - width, buffer.size - width + 1);  // where next() wraps around to
    for (int64_t row = shape == Shape::kTable ? 1 : height; row <= height; ++row) {
      buffer.open(row * width - tail, row * width);
    }
    launch.operand[i] = {buffer.data, height == 1 ? 0 : width, width > 1};
  }
  const Reserved& sums =
      buffers.emplace_back(rows * ((cols + kChunk - 1) / kChunk) * std::max(Op::kSums, 1));
  sums.open(sums.size - tail, sums.size);
  launch.sums = sums.data;
  cuda_kernels::run_rows(index, DType::kFloat32, launch, {});
  bool written = false;
  for (const Reserved& buffer : buffers) written |= buffer.written();
  shim::require(Op::kSums ? sums.written() : written, Op::kName);
  for (const Reserved& buffer : buffers) munmap(buffer.data, 4 * buffer.size);
}

// A buffer of which the last `tail` entries of each of the last `open` rows are usable.
Reserved matrix(int64_t rows, int64_t cols, int64_t open, int64_t tail) {
  const Reserved buffer(rows * cols);
  for (int64_t row = rows - open + 1; row <= rows; ++row)
    buffer.open(row * cols - tail, row * cols);
  return buffer;
}

void check_projection(int64_t rows, int64_t cols) {
  const int64_t features = 8, slabs = (cols + kSlab - 1) / kSlab;
  const Reserved x = matrix(rows, cols, rows, kSlab), scales = matrix(1, cols, 1, kSlab);
  const Reserved weight = matrix(features, cols, features, kSlab);
  const Reserved sums = matrix(slabs, rows * features, 1, rows * features);
  Projection p{rows, cols,        4,           features,    x.data,
               cols, scales.data, scales.data, weight.data, sums.data};
  cuda_kernels::project(p, {});
  shim::require(sums.written(), "project");
  p.result += (slabs - 1) * rows * features;
  cuda_kernels::project_backward(p, {});
  shim::require(weight.written(), "project_backward");
}

void check_perceptron(int64_t rows) {
  const int n = kMaxUnits;
  const std::vector<float> weights(n * n, 0.01f);
  const float* w = weights.data();
  const auto batch = [&] { return matrix(rows, n, 8, n); };
  const Reserved input = batch(), output = batch(), kept = batch(), grad = batch();
  Perceptron p{{{n, n, 0, w, w}, {n, n, 0, w, w}}, 2, Activation::kTanh, rows, n};
  p.columns = n, p.input = input.data, p.output = output.data, p.kept = kept.data;
  p.grad_input = grad.data;
  cuda_kernels::perceptron(p, {});
  cuda_kernels::perceptron_backward(p, 1, {});
  shim::require(output.written() && kept.written() && grad.written(), "perceptron");
}

}  // namespace

int main() {
  shim::last_block_only = true;
  int count = 0;
  AllOps::each([&](int index, auto op) {
    using Op = decltype(op);
    check<Op>(index, 1, (int64_t(1) << 32) + 4099);  // all of a wide network's weights as one row
    check<Op>(index, 50'000, 100'003);               // a pool of paths
    check<Op>(index, 50'000'003, 101);               // short rows, several to a block
    ++count;
  });
  check_projection(4400, 1'000'003);
  check_perceptron(20'000'000);
  std::printf("%d ops\n", count);
}
