"""A down-and-out call with a rebate.

∂t v + (r − q)·x·∂x v + ½σ²x²·∂²x v = r·v for x > 95, with v = 3 on that barrier and
v(0.5, x) = (x − 100)⁺. At x = 100, Haug's formula gives 6.7924.
"""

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
    solution = drdm.solve(problem)
    print(solution.value(0.0, [100.0]))
