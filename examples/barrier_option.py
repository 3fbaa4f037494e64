"""A down-and-out call that pays 3 at the barrier. Haug's formula gives 6.7924."""

import math

import drdm_fast as drdm

RATE, DIVIDEND, VOLATILITY = 0.08, 0.04, 0.25

problem = drdm.ParabolicProblem(
    dim=1,
    horizon=0.5,
    drift=lambda t, x: (RATE - DIVIDEND) * x,
    diffusion=lambda t, x: VOLATILITY * x,
    source=lambda t, x, v: RATE * v,
    terminal=lambda x: (x - 100).relu(),
    domain=drdm.Box(95, math.inf),
    boundary=3.0,
    start=100.0,
)

if __name__ == "__main__":
    print(drdm.solve(problem).refine(0.0, [100.0]))
