"""A ten-year bond on 20 factors.

The short rate is the sum of 20 Cox–Ingersoll–Ross factors, so that
∂t v + Σ kᵢ(θ − xᵢ)·∂ᵢv + ½σ²·Σ xᵢ·∂²ᵢv = (Σ xᵢ)·v, with v = 1 at maturity. The exact answer is a
product of their bond prices.
"""

import torch

import drdm_fast as drdm

DIM, YEARS, LEVEL, VOLATILITY = 20, 10.0, 0.002, 0.05
speeds = torch.linspace(0.1, 2.0, DIM)


def exact(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    k, left = speeds.to(x), YEARS - t
    root = (k**2 + 2 * VOLATILITY**2).sqrt()
    decay = torch.exp(-root * left)
    below = (root + k) * (1 - decay) + 2 * root * decay
    level = 2 * k * LEVEL / VOLATILITY**2 * (torch.log(2 * root / below) + (k - root) * left / 2)
    return (level - 2 * (1 - decay) / below * x).sum(-1).exp()


problem = drdm.ParabolicProblem(
    dim=DIM,
    horizon=YEARS,
    drift=lambda t, x, v: speeds.to(x) * (LEVEL - x),
    diffusion=drdm.Diagonal(lambda t, x, v: VOLATILITY * x.clamp(min=0).sqrt()),
    source=lambda t, x, v: x.sum(-1, keepdim=True) * v,
    terminal=lambda x: torch.ones_like(x[:, 0]),
    start=lambda n, generator: 2 * LEVEL * torch.rand(n, DIM, generator=generator),
    exact=exact,
)

if __name__ == "__main__":
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.0, torch.full((DIM,), LEVEL)))
