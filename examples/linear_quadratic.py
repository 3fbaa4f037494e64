"""Steering 50 coordinates to 0, each with its own terminal weight, against the Riccati solution.

dX = u dt + ½ dB with cost |u|² and g = Σ wᵢxᵢ². Doing nothing costs over twice the optimum.
"""

import torch

import drdm_fast as drdm

DIM, SIGMA = 50, 0.5
weights = torch.linspace(1, 4, DIM)


def riccati(t: torch.Tensor) -> torch.Tensor:
    w = weights.to(t)
    return w / (1 + w * (1 - t))


def exact(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    return (riccati(t) * x.square() + SIGMA**2 * torch.log(weights.to(t) / riccati(t))).sum(-1)


def exact_control(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    return -riccati(t) * x


problem = drdm.ControlProblem(
    dim=DIM,
    horizon=1.0,
    control_dim=DIM,
    drift=lambda t, x, u: u,
    diffusion=SIGMA,
    running_cost=lambda t, x, u: u.square().sum(-1),
    terminal=lambda x: x.square() @ weights.to(x),
    start=lambda n, generator: torch.randn(n, DIM, generator=generator),
    exact=exact,
)

if __name__ == "__main__":
    print(drdm.solve(problem).summary["control_cost"])
