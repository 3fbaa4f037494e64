// Spreads tasks over OpenMP threads, and stops doing so while other programs keep the cores busy.
// No kernel's result depends on which thread runs which task, so neither choice changes one.
#pragma once

#include <chrono>
#include <cstdint>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "math/scalar.h"

namespace drdm {
inline namespace DRDM_TARGET {

// A thread that has lost its core keeps the others waiting for a whole time slice, which is longer
// than most kernels. The caller adds up such waits, and works alone for a while if they are many.
struct Patience {
  static constexpr double kFreeShare = 0.25;  // of the time worked, that may be spent waiting
  static constexpr double kLimit = 0.012;     // seconds of waiting beyond that
  static constexpr double kRest = 0.25;       // seconds alone, before threads are tried again
  double debt = 0, alone_until = 0;

  void note(double worked, double waited, double now) {
    debt += waited - kFreeShare * worked;
    if (debt < 0) debt = 0;
    if (debt > kLimit) debt = kLimit / 2, alone_until = now + kRest;
  }
};
inline thread_local Patience patience;

inline double seconds_now() {
  return std::chrono::steady_clock::now().time_since_epoch().count() *
         (double(std::chrono::steady_clock::period::num) / std::chrono::steady_clock::period::den);
}

// Calls body(i) for each i below `count`. A thread starts on its own share, which keeps the same
// rows in the same cache from one kernel to the next, and then helps with the other shares.
template <class Body>
void parallel_for(int64_t count, int threads, const Body& body) {
#ifdef _OPENMP
  constexpr int kMostThreads = 256, kPieces = 8;
  if (threads > count) threads = int(count);
  if (threads > kMostThreads) threads = kMostThreads;
  const double began = threads > 1 ? seconds_now() : 0;
  if (threads > 1 && began >= patience.alone_until) {
    struct alignas(64) {
      int64_t next;
    } shares[kMostThreads];
    for (int k = 0; k < threads; ++k) shares[k].next = count * k / threads;
    const int64_t piece = 1 + count / (threads * kPieces);
    double worked = 0;
#pragma omp parallel num_threads(threads)
    {
      const int me = omp_get_thread_num();
      const double start = me ? 0 : seconds_now();
      for (int turn = 0; turn < threads; ++turn) {
        const int k = (me + turn) % threads;
        const int64_t end = count * (k + 1) / threads;
        for (int64_t i; (i = __atomic_fetch_add(&shares[k].next, piece, __ATOMIC_RELAXED)) < end;) {
          for (const int64_t stop = i + piece < end ? i + piece : end; i < stop; ++i) body(i);
        }
      }
      if (!me) worked = seconds_now() - start;
    }
    const double now = seconds_now();
    return patience.note(worked, now - began - worked, now);
  }
#endif
  for (int64_t i = 0; i < count; ++i) body(i);
}

}  // namespace DRDM_TARGET
}  // namespace drdm
