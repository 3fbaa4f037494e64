// Every row op. An op says what happens to a few neighbouring columns of one row; the CPU and CUDA
// drivers decide how rows and columns are spread over the machine.
//
//   kOperands          the buffers it takes, which the bindings check
//   kSums, kNoise      how many row sums it forms, and whether it calls at.noise()
//   kAngles            whether it calls at.angle(k): sin_cos of full(0) + per_row(1), k columns on
//   apply(at, terms)   reads with at.full, next (one column on, cyclic), broadcast, per_row,
//                      per_column or table; writes with at.store; sets terms[0, kSums)
#pragma once

#include "ops/adam.h"
#include "ops/crossing.h"
#include "ops/features.h"
#include "ops/fields.h"
#include "ops/ridge.h"
#include "ops/sine.h"
#include "ops/staying.h"
#include "ops/step.h"

namespace drdm {
inline namespace DRDM_TARGET {

template <class... Ops>
struct OpList {
  // Calls visitor(index, Op{}) for each op.
  template <class Visitor>
  static void each(Visitor&& visitor) {
    int index = 0;
    (visitor(index++, Ops{}), ...);
  }
};

using AllOps = OpList<Noise, Perturb<true>, Perturb<false>, PerturbBackward, SineForward,
                      SineBackward, RidgeValue, RidgeSlopes, RidgeTerms, RidgeDenseTerms, TanhDrift,
                      SineDrift, CosineField, SineMoments, SquareSum, TanhCosineSum, SquareSineSum,
                      AdamDirection, AdamStep, CurveSum, SurfaceSum, PowerSums, BoxCrossing,
                      BoxCrossingBackward, LogStaying, StayingSlopes, PlatenStep>;

}  // namespace DRDM_TARGET
}  // namespace drdm
