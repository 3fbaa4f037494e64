"""Steering 50 coordinates to 0.

Minimise E[∫ |u|² dt + Σ wᵢ·Xᵢ(1)²], where dX = u dt + ½ dB. Riccati's equation gives the exact
answer. Doing nothing costs over twice as much.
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
    solution = drdm.solve(problem)
    print(solution.control(0.0, torch.ones(DIM))[0, :3], -riccati(torch.tensor(0.0))[:3])
