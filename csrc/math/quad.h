// Four neighbouring columns, which is what one Philox counter covers. A CUDA thread works on one
// quad at a time, and so does the CPU in float64.
#pragma once

#include "math/pack.h"
#include "math/philox.h"

namespace drdm {
inline namespace DRDM_TARGET {

struct BFloat16 {
  uint16_t bits;
};

template <class S>
DRDM_INLINE S widen(S x) {
  return x;
}
DRDM_INLINE float widen(BFloat16 x) { return from_bits(uint32_t(x.bits) << 16); }

template <class S>
DRDM_INLINE void narrow(S x, S& stored) {
  stored = x;
}
DRDM_INLINE void narrow(float x, BFloat16& stored) {
  const uint32_t bits = to_bits(x);  // round to nearest, ties to even
  stored.bits = x != x ? 0x7fc0 : uint16_t((bits + 0x7fffu + ((bits >> 16) & 1)) >> 16);
}

// An op's view of columns [col, col + 4) of one row, stored as S. See ops/all.h.
template <class S>
struct QuadAt {
  using T = decltype(widen(S{}));
  using V = Pack<T, 4>;
  template <class E>
  struct alignas(4 * sizeof(E)) Packet {
    E v[4];
  };

  const Launch& launch;
  const RowCounter& counter;
  int64_t row;
  int64_t col;

  DRDM_INLINE bool inside(int k) const { return col + k < launch.cols; }
  template <class E>
  DRDM_INLINE E* row_of(int i, int64_t r) const {
    return static_cast<E*>(launch.operand[i].data) + r * launch.operand[i].row;
  }
  template <class E>
  DRDM_INLINE bool is_packet(const E* p) const {
    return inside(3) && reinterpret_cast<uintptr_t>(p) % sizeof(Packet<E>) == 0;
  }
  template <class E>
  DRDM_INLINE V read(const E* p) const {
    if (is_packet(p)) {
      const Packet<E> q = *reinterpret_cast<const Packet<E>*>(p);
      return {{widen(q.v[0]), widen(q.v[1]), widen(q.v[2]), widen(q.v[3])}};
    }
    V result;
    DRDM_UNROLL
    for (int k = 0; k < 4; ++k) result.v[k] = inside(k) ? widen(p[k]) : T(0);
    return result;
  }

  DRDM_INLINE bool has(int i) const { return launch.operand[i].data != nullptr; }
  DRDM_INLINE T scalar(int i) const { return T(launch.scalar[i]); }
  DRDM_INLINE V full(int i) const { return read(row_of<S>(i, row) + col); }
  DRDM_INLINE T per_row(int i) const { return *row_of<T>(i, row); }
  DRDM_INLINE V per_column(int i) const { return read(row_of<T>(i, 0) + col); }
  DRDM_INLINE V table(int i, int k) const { return read(row_of<T>(i, k) + col); }
  DRDM_INLINE V broadcast(int i) const {
    return launch.operand[i].col ? full(i) : V{} + widen(*row_of<S>(i, row));
  }
  DRDM_INLINE V next(int i) const {
    const S* p = row_of<S>(i, row);
    V result;
    DRDM_UNROLL
    for (int k = 0; k < 4; ++k) result.v[k] = widen(p[inside(k + 1) ? col + k + 1 : 0]);
    return result;
  }
  DRDM_INLINE SinCos<V> angle(int on) const {
    return sin_cos((on ? next(0) : full(0)) + per_row(1));
  }
  DRDM_INLINE V noise() const {
    uint32_t w[1][4] = {{uint32_t(col / 4), counter.path, counter.step, counter.iteration}};
    philox(w, launch.key.seed);
    const uint32_t words[2][2] = {{w[0][0], w[0][1]}, {w[0][2], w[0][3]}};
    float xi[2][2];
    draw(launch.key, counter.sign, words, xi);
    return {{xi[0][0], xi[0][1], xi[1][0], xi[1][1]}};
  }
  DRDM_INLINE void store(int i, V value) const {
    S* p = row_of<S>(i, row) + col;
    Packet<S> q;
    DRDM_UNROLL
    for (int k = 0; k < 4; ++k) narrow(value.v[k], q.v[k]);
    if (is_packet(p)) {
      *reinterpret_cast<Packet<S>*>(p) = q;
      return;
    }
    DRDM_UNROLL
    for (int k = 0; k < 4; ++k) {
      if (inside(k)) p[k] = q.v[k];
    }
  }

  // Runs the op here and adds its terms to the row's sums.
  template <class Op>
  DRDM_INLINE void apply(T* sums) const {
    V terms[Op::kSums + 1];
    Op::apply(*this, terms);
    DRDM_UNROLL
    for (int s = 0; s < Op::kSums; ++s) {
      DRDM_UNROLL
      for (int k = 0; k < 4; ++k) sums[s] += inside(k) ? terms[s].v[k] : T(0);
    }
  }
};

}  // namespace DRDM_TARGET
}  // namespace drdm
