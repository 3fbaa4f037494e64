// Reads a DLPack capsule, which describes CPU and GPU memory alike, and checks it.
#pragma once

#include <pybind11/pybind11.h>

#include <string>

#include "launch.h"

namespace drdm {

// The layout of DLTensor in the DLPack standard.
struct DLTensor {
  void* data;
  int32_t device_type;
  int32_t device_id;
  int32_t ndim;
  uint8_t type_code;
  uint8_t bits;
  uint16_t lanes;
  int64_t* shape;
  int64_t* strides;
  uint64_t byte_offset;
};
constexpr int32_t kCpuDevice = 1, kCudaDevice = 2;

// A matrix whose rows are contiguous, or with `dimensions` = 1 a vector, taken as one row.
class Buffer {
 public:
  Buffer(pybind11::handle capsule, const char* op, const char* name, int dimensions = 2)
      : op_(op), name_(name) {
    if (!PyCapsule_IsValid(capsule.ptr(), "dltensor")) {
      throw pybind11::type_error(label() + " must be a DLPack capsule");
    }
    const auto& t = *static_cast<DLTensor*>(PyCapsule_GetPointer(capsule.ptr(), "dltensor"));
    require(t.ndim == dimensions,
            dimensions == 1 ? "must have one dimension" : "must have two dimensions");
    dtype = read_dtype(t);
    device_type = t.device_type;
    device_id = t.device_id;
    rows = dimensions == 1 ? 1 : t.shape[0];
    cols = t.shape[dimensions - 1];
    const bool strided = t.strides && rows * cols > 0;
    require(!strided || cols == 1 || t.strides[dimensions - 1] == 1,
            "must have a column stride of 1");
    const int64_t stride = strided ? t.strides[0] : cols;
    require(rows == 1 || stride >= cols, "has a row stride that makes its rows overlap");
    mat = {static_cast<char*>(t.data) + t.byte_offset, rows == 1 ? 0 : stride, cols == 1 ? 0 : 1};
  }

  void require(bool condition, const char* complaint) const {
    if (!condition) throw pybind11::value_error(label() + " " + complaint);
  }

  void require_shape(bool condition) const {
    if (condition) return;
    throw pybind11::value_error(label() + " has the wrong shape (" + std::to_string(rows) + ", " +
                                std::to_string(cols) + ")");
  }

  void require_beside(const Buffer& first, DType expected) const {
    if (dtype != expected) throw pybind11::type_error(label() + " has the wrong dtype");
    require(device_type == first.device_type && device_id == first.device_id,
            "is on another device than the first buffer");
  }

  void require_dense(int64_t expected_rows, int64_t expected_cols) const {
    require_shape(rows == expected_rows && cols == expected_cols);
    require(rows <= 1 || mat.row == cols, "must be contiguous");
  }

  DType dtype;
  int32_t device_type, device_id;
  int64_t rows, cols;
  Mat mat;

 private:
  std::string label() const { return std::string(op_) + ": " + name_; }

  DType read_dtype(const DLTensor& t) const {
    constexpr uint8_t kFloat = 2, kBFloat = 4;
    if (t.lanes == 1 && t.type_code == kFloat && t.bits == 32) return DType::kFloat32;
    if (t.lanes == 1 && t.type_code == kFloat && t.bits == 64) return DType::kFloat64;
    if (t.lanes == 1 && t.type_code == kBFloat && t.bits == 16) return DType::kBFloat16;
    throw pybind11::type_error(label() + " must have dtype float32, float64 or bfloat16");
  }

  const char* op_;
  const char* name_;
};

}  // namespace drdm
