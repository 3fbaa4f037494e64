"""The Allen–Cahn equation in 100 dimensions.

∂t v + Δv = v³ − v, with v(0.3, x) = 1/(2 + 0.4|x|²). Han, Jentzen and E give v(0, 0) = 0.0528.
"""

import torch

import drdm_fast as drdm


def allen_cahn(dim: int, diffusion: float) -> drdm.ParabolicProblem:
    return drdm.ParabolicProblem(
        dim=dim,
        horizon=0.3,
        diffusion=diffusion,
        source=lambda t, x, v: v**3 - v,
        terminal=lambda x: 1 / (2 + 0.4 * x.square().sum(-1)),
        start=torch.zeros(dim),
    )


problem = allen_cahn(100, 2**0.5)  # v(0, 0) = 0.0528 (Han, Jentzen and E)
small = allen_cahn(20, 1.0)  # v(0, 0) = 0.30879 (Raissi)

if __name__ == "__main__":
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.0, problem.start))
