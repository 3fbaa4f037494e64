"""Leaving a ball in 200 dimensions.

E[exp(−λτ)], for the time τ that Brownian motion takes to leave the unit ball, solves ½Δv = λv with
v = 1 on the sphere. The exact answer is a hypergeometric series.
"""

import torch

import drdm_fast as drdm

DIM, RATE = 200, 400.0


def series(square: torch.Tensor) -> torch.Tensor:
    """The radial solution, ₀F₁(; d/2; λ|x|²/2)."""
    k = torch.arange(1, 30).to(square)
    return 1 + (RATE / 2 * square / (k * (DIM / 2 + k - 1))).cumprod(-1).sum(-1)


problem = drdm.EllipticProblem(
    dim=DIM,
    domain=drdm.Ball(1.0),
    diffusion=1.0,
    source=lambda x, v: RATE * v,
    boundary=1.0,
    exact=lambda x: series(x.square().sum(-1, keepdim=True)) / series(x.new_ones(1, 1)),
)

if __name__ == "__main__":
    solution = drdm.solve(problem)
    print(solution.value(torch.zeros(DIM)))
