"""A call under switching regimes.

The volatility is 15% in a calm market and 40% in a wild one. A calm ends once a year on average,
and a wild spell twice. At x = 100, a Fourier integral gives 11.2152 and 14.3700.
"""

import drdm_fast as drdm

STRIKE, RATE = 100.0, 0.05


def regime(own: int, volatility: float, leaving: float) -> drdm.ParabolicProblem:
    return drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        drift=lambda t, x: RATE * x,
        diffusion=lambda t, x: volatility * x,
        discount=RATE,
        source=lambda t, x, v: leaving * (v[:, own] - v[:, 1 - own]),
        terminal=lambda x: (x - STRIKE).relu(),
        start=drdm.Box(80, 120),
    )


problem = drdm.System({"calm": regime(0, 0.15, 1.0), "wild": regime(1, 0.4, 2.0)})

if __name__ == "__main__":
    solution = drdm.solve(problem)
    print(solution.value(0.0, [100.0]))
