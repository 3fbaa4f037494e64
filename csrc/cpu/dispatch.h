// Chooses an instruction set at run time.
#pragma once

#include <string>
#include <vector>

#include "cpu/kernels.h"

namespace drdm {

struct InstructionSet {
  std::string name;
  decltype(&portable_kernels::run_rows) run_rows;
  decltype(&portable_kernels::project) project;
  decltype(&portable_kernels::project_backward) project_backward;
  decltype(&portable_kernels::perceptron) perceptron;
  decltype(&portable_kernels::perceptron_backward) perceptron_backward;
  decltype(&portable_kernels::rotate) rotate;
};

// Those that this processor can run, fastest first.
inline std::vector<InstructionSet> usable_instruction_sets() {
  std::vector<InstructionSet> sets;
#ifdef DRDM_X86
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    using namespace avx512_kernels;
    sets.push_back(
        {"avx512", run_rows, project, project_backward, perceptron, perceptron_backward, rotate});
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    using namespace avx2_kernels;
    sets.push_back(
        {"avx2", run_rows, project, project_backward, perceptron, perceptron_backward, rotate});
  }
#endif
  using namespace portable_kernels;
  sets.push_back(
      {"portable", run_rows, project, project_backward, perceptron, perceptron_backward, rotate});
  return sets;
}

}  // namespace drdm
