"""Black–Scholes–Barenblatt in 100 dimensions.

∂t v + 0.05·x·∇v + 0.08·Σ xᵢ²·∂²ᵢv = 0.05·v, with v(1, x) = |x|². Its solution is
exp(0.21(1 − t))·|x|², which is 77.1049 at the start (1, ½, 1, ½, …) (Raissi).
"""

import dataclasses

import torch

import drdm_fast as drdm

problem = drdm.ParabolicProblem(
    dim=100,
    horizon=1.0,
    drift=lambda t, x, v: 0.05 * x,
    diffusion=drdm.Diagonal(lambda t, x, v: 0.4 * x),
    source=lambda t, x, v: 0.05 * v,
    terminal=lambda x: x.square().sum(-1),
    start=torch.tensor([1.0, 0.5]).repeat(50),
    exact=lambda t, x: torch.exp(0.21 * (1 - t)) * x.square().sum(-1, keepdim=True),
)

# A gradient is learned along the directions in which the starts spread.
on_box = dataclasses.replace(
    problem, start=lambda n, generator: 0.5 + torch.rand(n, 100, generator=generator)
)

if __name__ == "__main__":
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.0, problem.start))
