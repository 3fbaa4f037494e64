"""An American put.

max(∂t v + r·x·∂x v + ½σ²x²·∂²x v − r·v, 40 − x − v) = 0, with v(1, x) = (40 − x)⁺. At x = 36, a
binomial tree gives 4.4867.
"""

import drdm_fast as drdm

STRIKE, RATE, VOLATILITY = 40.0, 0.06, 0.2

problem = drdm.ParabolicProblem(
    dim=1,
    horizon=1.0,
    drift=lambda t, x: RATE * x,
    diffusion=lambda t, x: VOLATILITY * x,
    source=lambda t, x, v: RATE * v,
    terminal=lambda x: (STRIKE - x).relu(),
    exercise=lambda t, x: (STRIKE - x).relu(),
    start=36.0,
)

if __name__ == "__main__":
    solution = drdm.solve(problem)
    print(solution.value(0.0, [36.0]))
    print(solution.should_exercise(0.5, [30.0, 38.0]))
