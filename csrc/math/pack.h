// N numbers or N vectors that go through the same arithmetic side by side.
#pragma once

#include "math/elementary.h"

namespace drdm {
inline namespace DRDM_TARGET {

template <class T, int N>
struct Pack {
  T v[N];
};

#define DRDM_PACK_OPERATOR(op)                                                   \
  template <class T, int N>                                                      \
  DRDM_INLINE Pack<T, N> operator op(const Pack<T, N>& a, const Pack<T, N>& b) { \
    Pack<T, N> c;                                                                \
    DRDM_UNROLL                                                                  \
    for (int k = 0; k < N; ++k) c.v[k] = a.v[k] op b.v[k];                       \
    return c;                                                                    \
  }                                                                              \
  template <class T, int N, class Scalar>                                        \
  DRDM_INLINE Pack<T, N> operator op(const Pack<T, N>& a, Scalar b) {            \
    Pack<T, N> c;                                                                \
    DRDM_UNROLL                                                                  \
    for (int k = 0; k < N; ++k) c.v[k] = a.v[k] op b;                            \
    return c;                                                                    \
  }
DRDM_PACK_OPERATOR(+)
DRDM_PACK_OPERATOR(-)
DRDM_PACK_OPERATOR(*)
DRDM_PACK_OPERATOR(/)
#undef DRDM_PACK_OPERATOR

template <class T, int N>
DRDM_INLINE Pack<T, N> larger(const Pack<T, N>& a, const Pack<T, N>& b) {
  Pack<T, N> c;
  DRDM_UNROLL
  for (int k = 0; k < N; ++k) c.v[k] = a.v[k] > b.v[k] ? a.v[k] : b.v[k];
  return c;
}

// `below` where x < 0, and `otherwise` elsewhere.
template <class T, int N>
DRDM_INLINE Pack<T, N> if_negative(const Pack<T, N>& x, const Pack<T, N>& below,
                                   const Pack<T, N>& otherwise) {
  Pack<T, N> c;
  DRDM_UNROLL
  for (int k = 0; k < N; ++k) c.v[k] = x.v[k] < 0 ? below.v[k] : otherwise.v[k];
  return c;
}

// The sum of term(i) over `count` packs, in two chains, since one would wait on each addition.
#ifdef __CUDACC__
#pragma nv_exec_check_disable
#endif
template <class Term>
DRDM_INLINE auto sum_over(int count, Term term) {
  decltype(term(0)) even{}, odd{};
  for (int i = 0; i + 1 < count; i += 2) even = even + term(i), odd = odd + term(i + 1);
  return count % 2 ? even + odd + term(count - 1) : even + odd;
}

// One range check for the pack leaves a straight run of code in which the N polynomials overlap.
template <class T, int N>
DRDM_INLINE SinCos<Pack<T, N>> sin_cos(const Pack<T, N>& x) {
  bool huge = false;
  SinCos<Pack<T, N>> result;
  DRDM_UNROLL
  for (int k = 0; k < N; ++k) {
    const SinCos<T> one = bounded_sin_cos(x.v[k]);
    result.sin.v[k] = one.sin;
    result.cos.v[k] = one.cos;
    huge |= any_above(x.v[k], kSinCosLimit);
  }
  if (__builtin_expect(huge, 0)) {
    DRDM_UNROLL
    for (int k = 0; k < N; ++k) {
      result.sin.v[k] = library_sin(x.v[k]);
      result.cos.v[k] = library_cos(x.v[k]);
    }
  }
  return result;
}

template <int N>
DRDM_INLINE SinCos<Pack<double, N>> sin_cos(const Pack<double, N>& x) {
  SinCos<Pack<double, N>> result;
  DRDM_UNROLL
  for (int k = 0; k < N; ++k) {
    result.sin.v[k] = sin(x.v[k]);
    result.cos.v[k] = cos(x.v[k]);
  }
  return result;
}

#define DRDM_PACK_FUNCTION(name)                            \
  template <class T, int N>                                 \
  DRDM_INLINE Pack<T, N> name(const Pack<T, N>& x) {        \
    Pack<T, N> result;                                      \
    DRDM_UNROLL                                             \
    for (int k = 0; k < N; ++k) result.v[k] = name(x.v[k]); \
    return result;                                          \
  }
DRDM_PACK_FUNCTION(square_root)
DRDM_PACK_FUNCTION(hyperbolic_tangent)
DRDM_PACK_FUNCTION(exponential)
DRDM_PACK_FUNCTION(logarithm)
DRDM_PACK_FUNCTION(error_function)
DRDM_PACK_FUNCTION(magnitude)
#undef DRDM_PACK_FUNCTION

}  // namespace DRDM_TARGET
}  // namespace drdm
