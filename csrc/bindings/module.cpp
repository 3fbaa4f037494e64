// drdm_kernels._native. It takes DLPack capsules and does not link against libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "bindings/perceptron_launch.h"
#include "bindings/row_launch.h"
#include "cpu/dispatch.h"
#include "cuda/kernels.h"
#include "math/philox.h"
#include "ops/all.h"

namespace py = pybind11;
using namespace pybind11::literals;

namespace drdm {
namespace {

const std::vector<InstructionSet> instruction_sets = usable_instruction_sets();
const InstructionSet* active = &instruction_sets.front();

void select_instruction_set(const std::string& name) {
  for (const InstructionSet& set : instruction_sets) {
    if (set.name != name) continue;
    active = &set;
    return;
  }
  throw py::value_error("this processor or build has no instruction set '" + name + "'");
}

template <class Op>
void bind_row_op(py::module_& module, int index) {
  const auto run = [index](const py::list& operands, py::handle sums, std::array<double, 2> scalars,
                           const std::optional<KeyFields>& key, int threads,
                           [[maybe_unused]] uintptr_t stream) {
    const Buffer first(operands[0], Op::kName, Op::kOperands[0].name);
    const Launch launch = read_launch<Op>(first, operands, sums, scalars, key);
    if (launch.rows == 0) return;
    const py::gil_scoped_release released;
#ifdef DRDM_CUDA
    if (first.device_type == kCudaDevice) {
      return cuda_kernels::run_rows(index, first.dtype, launch, first.device_id, stream);
    }
#endif
    first.require(first.device_type == kCpuDevice, "is on a device that this build cannot use");
    first.require(first.dtype != DType::kBFloat16, "is bfloat16, which only the CUDA kernels take");
    active->run_rows(index, first.dtype, launch, std::max(threads, 1));
  };
  module.def(Op::kName, run, "operands"_a, "sums"_a = py::none(),
             "scalars"_a = std::array<double, 2>{}, "key"_a = py::none(), "threads"_a = 1,
             "stream"_a = 0);
  module.attr("SUMS")[Op::kName] = Op::kSums;
}

template <bool kBackward>
void run_projection(py::handle x_, py::handle center_, py::handle scale_, py::handle weight_,
                    py::handle result_, int64_t linear, int threads) {
  const Buffer x(x_, "project", "x"), center(center_, "project", "center");
  const Buffer scale(scale_, "project", "inverse_scale"), weight(weight_, "project", "weight");
  const Buffer result(result_, "project", "result");
  x.require(x.device_type == kCpuDevice, "must be on the CPU");
  for (const Buffer* b : {&x, &center, &scale, &weight, &result})
    b->require_beside(x, DType::kFloat32);
  center.require_dense(1, x.cols);
  scale.require_dense(1, x.cols);
  weight.require_dense(weight.rows, x.cols);
  weight.require_shape(weight.rows % 4 == 0 && weight.rows <= kMaxFeatures && linear % 4 == 0);
  result.require_dense(x.rows * (kBackward ? 1 : (x.cols + kSlab - 1) / kSlab), weight.rows);
  const auto data = [](const Buffer& b) { return static_cast<float*>(b.mat.data); };
  const Projection p{x.rows,    x.cols,       linear,      weight.rows,  data(x),
                     x.mat.row, data(center), data(scale), data(weight), data(result)};
  const py::gil_scoped_release released;
  (kBackward ? active->project_backward : active->project)(p, std::max(threads, 1));
}

void run_perceptron(py::handle input, const py::list& parameters, const std::string& activation,
                    int sines, int linear, py::handle output, py::handle kept, int threads) {
  const Perceptron p = read_perceptron(input, parameters, activation, sines, linear, output, kept);
  const py::gil_scoped_release released;
  active->perceptron(p, std::max(threads, 1));
}

void run_perceptron_backward(py::handle input, const py::list& parameters,
                             const std::string& activation, int sines, int linear, py::handle grad,
                             py::handle kept, py::handle grad_input, py::handle grads,
                             int threads) {
  Perceptron p = read_perceptron(input, parameters, activation, sines, linear, grad, kept);
  if (kept.is_none() || threads < 1) {
    throw py::value_error("perceptron_backward needs what the forward pass kept, and a thread");
  }
  if (!grads.is_none()) p.grads = dense_floats(grads, "grads", threads, p.parameters);
  if (!grad_input.is_none()) {
    p.grad_input = dense_floats(grad_input, "grad_input", p.rows, p.columns);
  }
  const py::gil_scoped_release released;
  active->perceptron_backward(p, threads);
}

// `parts` holds, for each matrix: itself, its scratch, then each side's basis and covariance.
void run_rotate(const py::list& parts, bool back, float memory, int threads) {
  constexpr size_t kParts = 6;
  if (parts.size() % kParts) throw py::value_error("rotate: each matrix takes six buffers");
  std::vector<Rotation> rotations;
  for (size_t i = 0; i < parts.size(); i += kParts) {
    const Buffer matrix = cpu_floats(parts[i], "matrix");
    matrix.require_shape(matrix.rows <= kMaxUnits && matrix.cols <= kMaxUnits);
    const int sizes[] = {int(matrix.rows), int(matrix.cols)};
    Rotation r{sizes[0], sizes[1], dense_floats(parts[i], "matrix", sizes[0], sizes[1]),
               dense_floats(parts[i + 1], "scratch", sizes[0], sizes[1])};
    for (int side = 0; side < 2; ++side) {
      if (parts[i + 2 + 2 * side].is_none()) continue;
      const int n = sizes[side];
      r.basis[side] = dense_floats(parts[i + 2 + 2 * side], "basis", n, n);
      r.covariance[side] = dense_floats(parts[i + 3 + 2 * side], "covariance", n, n);
    }
    rotations.push_back(r);
  }
  const py::gil_scoped_release released;
  active->rotate(rotations.data(), int(rotations.size()), back, memory, std::max(threads, 1));
}

std::array<uint32_t, 4> philox_words(std::array<uint32_t, 4> counter, uint64_t seed) {
  uint32_t state[1][4] = {{counter[0], counter[1], counter[2], counter[3]}};
  philox(state, seed);
  return {state[0][0], state[0][1], state[0][2], state[0][3]};
}

}  // namespace
}  // namespace drdm

PYBIND11_MODULE(_native, module) {
  using namespace drdm;
  module.attr("CHUNK") = kChunk;
  module.attr("SLAB") = kSlab;
  module.attr("MAX_FEATURES") = kMaxFeatures;
  module.attr("MAX_UNITS") = kMaxUnits;
  module.attr("MAX_LAYERS") = kMaxLayers;
  module.attr("TILE_ROWS") = kTileRowsBound;
  module.attr("SUMS") = py::dict();
#ifdef DRDM_CUDA
  module.attr("CUDA") = DRDM_CUDA;
#else
  module.attr("CUDA") = py::none();
#endif
#ifdef DRDM_OPENMP
  module.attr("OPENMP") = true;
#else
  module.attr("OPENMP") = false;
#endif
  AllOps::each([&](int index, auto op) { bind_row_op<decltype(op)>(module, index); });
  module.def("project", run_projection<false>);
  module.def("project_backward", run_projection<true>);
  module.def("perceptron", run_perceptron);
  module.def("perceptron_backward", run_perceptron_backward);
  module.def("rotate", run_rotate);
  module.def("philox", philox_words, "counter"_a, "seed"_a);
  module.def("instruction_set", [] { return active->name; });
  module.def("select_instruction_set", select_instruction_set);
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const InstructionSet& set : instruction_sets) names.push_back(set.name);
    return names;
  });
}
