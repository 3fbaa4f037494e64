"""Merton's portfolio.

Maximise E[2√X(1)], where dX = (r + 0.1·u)·X dt + 0.4·u·X dB. The control u is the share of wealth
in the risky asset, so it sets the noise too. The best share is 1.25, or the bound if that is lower.
"""

import torch

import drdm_fast as drdm

RATE, PREMIUM, VOLATILITY = 0.02, 0.1, 0.4


def problem(most: float = 3.0) -> drdm.ControlProblem:
    share = min(most, 2 * PREMIUM / VOLATILITY**2)
    growth = (RATE + share * PREMIUM) / 2 - (share * VOLATILITY) ** 2 / 8
    return drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        control_bounds=(0.0, most),
        maximize=True,
        drift=lambda t, x, u: (RATE + PREMIUM * u) * x,
        diffusion=drdm.Diagonal(lambda t, x, u: VOLATILITY * u * x),
        terminal=lambda x: 2 * x.clamp(min=1e-6).sqrt(),
        start=lambda n, generator: 0.5 + torch.rand(n, 1, generator=generator),
        exact=lambda t, x: 2 * x.sqrt() * torch.exp(growth * (1 - t)),
    )


if __name__ == "__main__":
    solution = drdm.solve(problem())
    print(solution.control(0.0, [[1.0]]))
