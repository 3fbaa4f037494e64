// drdm_kernels._native. It takes DLPack capsules and does not link against libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "bindings/march_launch.h"
#include "bindings/perceptron_launch.h"
#include "bindings/row_launch.h"
#include "bindings/spline_launch.h"
#include "bindings/wide_launch.h"
#include "cpu/dispatch.h"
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
                           const std::optional<KeyFields>& key, int threads, uintptr_t stream,
                           py::handle later) {
    const Placement at(operands[0], Op::kName, Op::kOperands[0].name);
    const Launch launch = read_launch<Op>(at.first, operands, sums, scalars, key, later);
    if (launch.rows == 0) return;
    at.run(
        threads, stream, [&](int n) { active->run_rows(index, at.first.dtype, launch, n); },
        [&](auto queue) { cuda_kernels::run_rows(index, at.first.dtype, launch, queue); });
  };
  module.def(Op::kName, run, "operands"_a, "sums"_a = py::none(),
             "scalars"_a = std::array<double, 2>{}, "key"_a = py::none(), "threads"_a = 1,
             "stream"_a = 0, "later"_a = py::none());
  module.attr("SUMS")[Op::kName] = Op::kSums;
}

// A factor that is `transposed` comes as its transpose. On a GPU, cuBLAS does this work.
void run_product(py::handle left_, bool left_transposed, py::handle right_, bool right_transposed,
                 py::handle out_, bool adds, bool rough, int threads) {
  const Placement at(left_, "product", "left");
  at.first.require(at.first.device_type == kCpuDevice, "must be on the CPU");
  const auto lines_of = [](const Buffer& b, bool in_rows) {
    const float* data = static_cast<float*>(b.mat.data);
    return Lines{data, in_rows ? b.rows : b.cols, in_rows ? b.cols : b.rows, b.mat.row, in_rows};
  };
  const Buffer right = at.floats(right_, "right"), out = at.floats(out_, "out");
  const Product p{lines_of(at.floats(left_, "left"), !left_transposed),
                  lines_of(right, right_transposed),
                  static_cast<float*>(out.mat.data),
                  out.mat.row,
                  adds,
                  rough};
  right.require_shape(p.right.depth == p.left.depth && p.left.depth > 0);
  out.require_shape(out.rows == p.left.lines && out.cols == p.right.lines &&
                    out.rows * out.cols > 0);
  at.run(threads, 0, [&](int n) { active->product(p, n); }, [](auto) {});
}

// PyTorch's product for x86 is Intel's, which takes a slow path on AMD's processors.
bool outruns_library() {
#ifdef DRDM_X86
  return __builtin_cpu_is("amd") && active->name != "portable";
#else
  return false;
#endif
}

template <bool kBackward>
void run_projection(py::handle x_, py::handle center, py::handle scale, py::handle weight,
                    py::handle result, int64_t linear, int threads, uintptr_t stream) {
  const Placement at(x_, "project", "x");
  const Buffer x = at.floats(x_, "x"), shape = at.floats(weight, "weight");
  const int64_t features = shape.rows, slabs = kBackward ? 1 : (x.cols + kSlab - 1) / kSlab;
  shape.require_shape(features % 4 == 0 && features <= kMaxFeatures && linear % 4 == 0);
  const Projection p{x.rows,
                     x.cols,
                     linear,
                     features,
                     static_cast<float*>(x.mat.data),
                     x.mat.row,
                     at.dense(center, "center", 1, x.cols),
                     at.dense(scale, "inverse_scale", 1, x.cols),
                     at.dense(weight, "weight", features, x.cols),
                     at.dense(result, "result", slabs * x.rows, features)};
  at.run(
      threads, stream,
      [&](int n) { (kBackward ? active->project_backward : active->project)(p, n); },
      [&](auto queue) {
        kBackward ? cuda_kernels::project_backward(p, queue) : cuda_kernels::project(p, queue);
      });
}

void run_perceptron(py::handle input, const py::list& parameters, const std::string& activation,
                    int sines, int linear, py::handle output, py::handle kept, int threads,
                    uintptr_t stream, py::handle clock) {
  const Placement at(input, "perceptron", "input");
  const Perceptron p =
      read_perceptron(at, input, parameters, activation, sines, linear, output, kept, clock);
  at.run(
      threads, stream, [&](int n) { active->perceptron(p, n); },
      [&](auto queue) { cuda_kernels::perceptron(p, queue); });
}

void run_perceptron_backward(py::handle input, const py::list& parameters,
                             const std::string& activation, int sines, int linear, py::handle grad,
                             py::handle kept, py::handle grad_input, py::handle grads, int shares,
                             uintptr_t stream, py::handle clock) {
  const Placement at(input, "perceptron", "input");
  Perceptron p =
      read_perceptron(at, input, parameters, activation, sines, linear, grad, kept, clock);
  if (kept.is_none() || shares < 1) {
    throw py::value_error("perceptron_backward needs what the forward pass kept, and a thread");
  }
  if (!grads.is_none()) p.grads = at.dense(grads, "grads", shares, p.parameters);
  if (!grad_input.is_none()) p.grad_input = at.dense(grad_input, "grad_input", p.rows, p.columns);
  at.run(
      shares, stream, [&](int n) { active->perceptron_backward(p, n); },
      [&](auto queue) { cuda_kernels::perceptron_backward(p, shares, queue); });
}

// With `grads` it is the backward pass. `room` has a row for each share.
void run_wide(py::handle x, py::handle times, py::handle center, py::handle inverse_scale,
              const py::list& weights, int sines, py::handle room, py::handle values,
              py::handle slopes, py::handle loss_weights, py::handle grads, bool rough, int threads,
              uintptr_t stream) {
  const Placement at(x, "wide", "x");
  Wide w = read_wide(at, x, times, center, inverse_scale, weights, sines);
  const Buffer shares = at.floats(room, "room");
  shares.require(shares.rows >= 1 && shares.rows <= 1 << 20 && uintptr_t(shares.mat.data) % 64 == 0,
                 "must be aligned, with a row for each share");
  w.rough = rough, w.shares = int(shares.rows);
  w.room = at.dense(room, "room", w.shares, wide_units(sizes_of(w)) * kWideRows);
  w.values = at.dense(values, "values", w.rows, 1);
  if (!slopes.is_none()) w.slopes = at.dense(slopes, "slopes", w.rows, w.first.cols);
  if (!loss_weights.is_none()) {
    at.first.require(w.slopes != nullptr, "needs targets for its slopes");
    w.loss_weights = at.dense(loss_weights, "loss_weights", w.rows, 2);
  }
  if (!grads.is_none()) w.grads = at.dense(grads, "grads", w.shares, w.parameters);
  at.run(
      threads, stream, [&](int n) { active->wide(w, n); },
      [&](auto queue) { cuda_kernels::wide(w, queue); });
}

// `parts` holds, for each matrix: itself, its scratch, then each side's basis and covariance.
void run_rotate(const py::list& parts, bool back, float memory, int threads, uintptr_t stream) {
  constexpr size_t kParts = 6;
  if (parts.empty() || parts.size() % kParts)
    throw py::value_error("rotate: each matrix takes six buffers");
  const Placement at(parts[0], "rotate", "matrix");
  std::vector<Rotation> rotations;
  for (size_t i = 0; i < parts.size(); i += kParts) {
    const Buffer matrix = at.floats(parts[i], "matrix");
    matrix.require_shape(matrix.rows <= kMaxUnits && matrix.cols <= kMaxUnits);
    const int sizes[] = {int(matrix.rows), int(matrix.cols)};
    Rotation r{sizes[0], sizes[1], at.dense(parts[i], "matrix", sizes[0], sizes[1]),
               at.dense(parts[i + 1], "scratch", sizes[0], sizes[1])};
    for (int side = 0; side < 2; ++side) {
      if (parts[i + 2 + 2 * side].is_none()) continue;
      const int n = sizes[side];
      r.basis[side] = at.dense(parts[i + 2 + 2 * side], "basis", n, n);
      r.covariance[side] = at.dense(parts[i + 3 + 2 * side], "covariance", n, n);
    }
    rotations.push_back(r);
  }
  const int count = int(rotations.size());
  at.run(
      threads, stream, [&](int n) { active->rotate(rotations.data(), count, back, memory, n); },
      [&](auto queue) { cuda_kernels::rotate(rotations.data(), count, back, memory, queue); });
}

void run_spline(py::handle x, py::handle table, const std::vector<int>& sizes,
                const py::list& cells, py::handle out, bool slopes, int threads, uintptr_t stream) {
  const Placement at(x, "spline", "x");
  const Spline s = read_spline(at, x, table, sizes, cells, out, slopes);
  at.run(
      threads, stream, [&](int n) { active->spline(s, n); },
      [&](auto queue) { cuda_kernels::spline(s, queue); });
}

void run_solve_bands(py::handle data, py::handle factors, int threads, uintptr_t stream) {
  const Placement at(data, "solve_bands", "data");
  const Bands b = read_bands(at, data, factors);
  at.run(
      threads, stream, [&](int n) { active->solve_bands(b, n); },
      [&](auto queue) { cuda_kernels::solve_bands(b, queue); });
}

void run_lattice_march(py::handle values, const py::list& cells, const py::list& factors,
                       const std::vector<py::list>& parts, const std::vector<int>& runs,
                       py::handle kept, int threads, uintptr_t stream) {
  const Placement at(values, "march", "values");
  const Axes axes = read_axes(at, cells, factors);
  std::vector<Stage> stages;
  for (const py::list& each : parts) stages.push_back(read_stage(at, axes, each));
  const auto is_valid = [](int steps) { return steps > 0 && steps <= 1 << 24; };
  at.first.require(!stages.empty() && std::all_of(runs.begin(), runs.end(), is_valid),
                   "needs a stage, and steps in each run");
  const March m{axes,
                stages.data(),
                int(stages.size()),
                runs.data(),
                int(runs.size()),
                at.doubles(values, "values", 3, axes.nodes),
                at.doubles(kept, "kept", runs.size(), axes.nodes)};
  at.run(
      threads, stream, [&](int n) { active->march(m, n); },
      [&](auto queue) { cuda_kernels::march(m, queue); });
}

void run_curves(py::handle x, py::handle center, py::handle scale, py::handle curves,
                py::handle columns, py::handle surfaces, py::handle values, py::handle slopes,
                int threads, uintptr_t stream) {
  const Placement at(x, "curves", "x");
  const int64_t rows = at.first.rows, cols = at.first.cols, sums = at.floats(values, "values").cols;
  const int64_t pairs = at.floats(columns, "columns").rows;
  at.first.require_shape(cols > 0 && (sums == 1 || sums == 2));
  const Curves c{rows,
                 cols,
                 sums,
                 pairs,
                 at.dense(x, "x", rows, cols),
                 at.dense(center, "center", 1, cols),
                 at.dense(scale, "inverse_scale", 1, cols),
                 at.dense(curves, "curves", cols, sums * kCurveTerms),
                 at.dense(columns, "columns", pairs, 2),
                 at.dense(surfaces, "surfaces", pairs, kSurfaceTerms * kSurfaceTerms),
                 at.dense(values, "values", rows, sums),
                 slopes.is_none() ? nullptr : at.dense(slopes, "slopes", rows, cols)};
  at.run(
      threads, stream, [&](int n) { active->curves(c, n); },
      [&](auto queue) { cuda_kernels::curves(c, queue); });
}

void run_curve_moments(py::handle x, py::handle center, py::handle scale, py::handle slopes,
                       py::handle weights, py::handle out, int threads, uintptr_t stream) {
  const Placement at(x, "curve_moments", "x");
  const int64_t rows = at.first.rows, cols = at.first.cols;
  const Moments m{rows,
                  cols,
                  at.dense(x, "x", rows, cols),
                  at.dense(center, "center", 1, cols),
                  at.dense(scale, "inverse_scale", 1, cols),
                  at.dense(slopes, "slopes", rows, cols),
                  at.dense(weights, "weights", rows, 1),
                  at.dense(out, "out", (rows + kMomentRows - 1) / kMomentRows, cols * kMoments)};
  at.run(
      threads, stream, [&](int n) { active->curve_moments(m, n); },
      [&](auto queue) { cuda_kernels::curve_moments(m, queue); });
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
  module.attr("MOMENT_ROWS") = kMomentRows;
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
  module.def("product", run_product);
  module.def("outruns_library", outruns_library);
  module.def("project", run_projection<false>);
  module.def("project_backward", run_projection<true>);
  module.def("perceptron", run_perceptron);
  module.def("perceptron_backward", run_perceptron_backward);
  module.def("wide", run_wide);
  module.def("wide_room", [](int inputs, int width, int narrow, int pooled, int terms) {
    return wide_units({inputs, width, narrow, pooled, terms}) * kWideRows;
  });
  module.def("rotate", run_rotate);
  module.def("spline", run_spline);
  module.def("solve_bands", run_solve_bands);
  module.def("march", run_lattice_march);
  module.def("curves", run_curves);
  module.def("curve_moments", run_curve_moments);
  module.def("philox", philox_words, "counter"_a, "seed"_a);
  module.def("instruction_set", [] { return active->name; });
  module.def("select_instruction_set", select_instruction_set);
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const InstructionSet& set : instruction_sets) names.push_back(set.name);
    return names;
  });
}
