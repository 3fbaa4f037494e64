// Chooses an instruction set at run time.
#pragma once

#include <string>
#include <vector>

#include "cpu/kernels.h"

namespace drdm {

struct InstructionSet {
  std::string name;
  decltype(&portable_kernels::run_rows) run_rows;
  decltype(&portable_kernels::product) product;
  decltype(&portable_kernels::project) project;
  decltype(&portable_kernels::project_backward) project_backward;
  decltype(&portable_kernels::perceptron) perceptron;
  decltype(&portable_kernels::perceptron_backward) perceptron_backward;
  decltype(&portable_kernels::wide) wide;
  decltype(&portable_kernels::rotate) rotate;
  decltype(&portable_kernels::spline) spline;
  decltype(&portable_kernels::solve_bands) solve_bands;
  decltype(&portable_kernels::march) march;
  decltype(&portable_kernels::curves) curves;
  decltype(&portable_kernels::curve_moments) curve_moments;
};

// Those that this processor can run, fastest first.
inline std::vector<InstructionSet> usable_instruction_sets() {
  std::vector<InstructionSet> sets;
#define DRDM_ADD(target)                                                                   \
  {                                                                                        \
    using namespace target##_kernels;                                                      \
    sets.push_back({#target, run_rows, product, project, project_backward, perceptron,     \
                    perceptron_backward, wide, rotate, spline, solve_bands, march, curves, \
                    curve_moments});                                                       \
  }
#ifdef DRDM_X86
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) DRDM_ADD(avx512)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) DRDM_ADD(avx2)
#endif
  DRDM_ADD(portable)
#undef DRDM_ADD
  return sets;
}

}  // namespace drdm
