cmake_minimum_required(VERSION 3.24)
project(drdm_fast LANGUAGES CXX)

set(DRDM_CUDA "AUTO" CACHE STRING "Build the CUDA kernels: AUTO (when nvcc is found), ON or OFF")
if(DEFINED ENV{DRDM_CUDA})
  set(DRDM_CUDA "$ENV{DRDM_CUDA}")
endif()

if(MSVC)
  message(FATAL_ERROR "drdm_fast uses GCC vector extensions: build it with GCC or Clang")
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
include_directories(csrc)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)

if(APPLE AND OpenMP_CXX_FOUND)
  # A second OpenMP runtime in one process aborts it, so the symbols are left to PyTorch's.
  set_property(TARGET OpenMP::OpenMP_CXX PROPERTY INTERFACE_LINK_LIBRARIES "")
endif()

pybind11_add_module(_native NO_EXTRAS csrc/bindings/module.cpp)
if(OpenMP_CXX_FOUND)
  target_link_libraries(_native PRIVATE OpenMP::OpenMP_CXX)
  target_compile_definitions(_native PRIVATE DRDM_OPENMP)
else()
  message(WARNING "OpenMP was not found: the CPU kernels will use one thread")
endif()

# One copy of the CPU kernels for each instruction set; the module picks one at run time.
function(add_cpu_kernels name)
  add_library(${name} OBJECT csrc/cpu/rows.cpp csrc/cpu/project.cpp csrc/cpu/perceptron.cpp
                             csrc/cpu/perceptron_backward.cpp csrc/cpu/rotate.cpp
                             csrc/cpu/spline.cpp csrc/cpu/curves.cpp csrc/cpu/wide.cpp
                             csrc/cpu/product.cpp csrc/cpu/march.cpp)
  target_compile_definitions(${name} PRIVATE DRDM_TARGET=${name} DRDM_KERNELS=${name}_kernels)
  target_compile_options(${name} PRIVATE -O3 -fno-math-errno -ffp-contract=fast -Wno-psabi ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${name} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_cpu_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_cpu_kernels(avx2 -mavx2 -mfma)
  add_cpu_kernels(avx512 -mavx512f -mavx512dq -mfma)
  target_compile_definitions(_native PRIVATE DRDM_X86)
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # Left to itself, GCC emits independent polynomials one after another, and each waits on itself.
    target_compile_options(avx512 PRIVATE -fschedule-insns -fsched-pressure)
  endif()
endif()

string(TOUPPER "${DRDM_CUDA}" DRDM_CUDA)
include(csrc/cuda/choose.cmake)
if(DRDM_CUDA)
  enable_language(CUDA)
  target_compile_options(_native PRIVATE $<$<COMPILE_LANGUAGE:CUDA>:--threads=0>)
  target_sources(_native PRIVATE csrc/cuda/rows.cu csrc/cuda/project.cu csrc/cuda/perceptron.cu
                                 csrc/cuda/rotate.cu csrc/cuda/spline.cu csrc/cuda/curves.cu
                                 csrc/cuda/march.cu csrc/cuda/wide.cu)
  # The static runtime looks for a driver at the first launch, so the module imports without one.
  set_target_properties(_native PROPERTIES CUDA_STANDARD 17 CUDA_RUNTIME_LIBRARY Static
                                           CUDA_ARCHITECTURES "${CMAKE_CUDA_ARCHITECTURES}")
  target_compile_definitions(_native PRIVATE DRDM_CUDA="${CMAKE_CUDA_COMPILER_VERSION}")
endif()

# A second package, so that the checkout's drdm_fast/ cannot shadow the compiled module.
install(TARGETS _native DESTINATION drdm_kernels)
install(DIRECTORY kernels/ DESTINATION drdm_kernels FILES_MATCHING PATTERN "*.py"
        PATTERN "__pycache__" EXCLUDE)
