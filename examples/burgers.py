"""A viscous Burgers equation in 50 dimensions.

∂t v + (d·v − (d + 2)/2)·Σ ∂ᵢv + ½d²·Δv = 0. The solution is its own drift, and travels as a
logistic wave, with v(0, 0) = 0.5.
"""

import torch

import drdm_fast as drdm

DIM = 50


def exact(t: torch.Tensor | float, x: torch.Tensor) -> torch.Tensor:
    return torch.sigmoid(t + x.mean(-1, keepdim=True))


problem = drdm.ParabolicProblem(
    dim=DIM,
    horizon=0.2,
    drift=lambda t, x, v: DIM * v - (DIM + 2) / 2,
    diffusion=float(DIM),
    terminal=lambda x: exact(0.2, x),
    start=torch.zeros(DIM),
    exact=exact,
)

if __name__ == "__main__":
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.0, problem.start))
