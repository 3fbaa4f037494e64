"""A semilinear heat equation in 100 dimensions.

∂t v + Δv + (1 − v²)/(1 + v²) = 0, with v(0.3, x) = 5/(10 + 2|x|²). For v(0, 0), multilevel Picard
gives 0.31674 at d = 100 and 0.28753 at d = 1000.
"""

import torch

import drdm_fast as drdm


def problem(dim: int = 100) -> drdm.ParabolicProblem:
    return drdm.ParabolicProblem(
        dim=dim,
        horizon=0.3,
        diffusion=2**0.5,
        source=lambda t, x, v: -(1 - v**2) / (1 + v**2),
        terminal=lambda x: 5 / (10 + 2 * x.square().sum(-1)),
        start=torch.zeros(dim),
    )


if __name__ == "__main__":
    solution = drdm.solve(problem(), aim="value")
    print(solution.value(0.0, torch.zeros(100)))
