"""A range of strikes and volatilities in one solve.

∂t v + ½σ²S²·∂²v/∂S² = 0, with v(1) = (S − K)⁺. The strike K and the volatility σ are coordinates
that do not move. Black and Scholes' formula gives the exact answer.
"""

import torch

import drdm_fast as drdm


def diffusion(t: torch.Tensor, x: torch.Tensor, xi: torch.Tensor) -> torch.Tensor:
    spot, _, volatility = x.split(1, 1)
    return torch.nn.functional.pad(volatility * spot * xi, (0, 2))


def black_scholes(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    spot, strike, volatility = x.split(1, 1)
    width = volatility * (1 - t).sqrt()
    upper = (spot / strike).log() / width + width / 2
    return spot * torch.special.ndtr(upper) - strike * torch.special.ndtr(upper - width)


problem = drdm.ParabolicProblem(
    dim=3,
    horizon=1.0,
    diffusion=drdm.Product(diffusion, noise_dim=1),
    terminal=lambda x: (x[:, 0] - x[:, 1]).relu(),
    start=drdm.Box([95, 80, 0.1], [105, 120, 0.4]),
    exact=black_scholes,
)

if __name__ == "__main__":
    grid = torch.cartesian_prod(*map(torch.tensor, ([100.0], [90.0, 100, 110], [0.15, 0.3])))
    solution = drdm.solve(problem)
    print(solution.value(0.0, grid).view(3, 2))
