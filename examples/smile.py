"""Heston's model, fitted to a smile.

Fifteen prices of calls, with three maturities, give the four parameters of the variance. They were
made with speed = 1.5, level = 0.08, volvol = 0.5 and rho = −0.7.
"""

import torch

import drdm_fast as drdm

STRIKE, VARIANCE = 100.0, 0.04  # the variance today
SPOTS = torch.tensor([85.0, 92.0, 100.0, 109.0, 120.0])
# By maturity, from QuantLib's analytic engine.
PRICES = {
    0.2: [0.0275, 0.5479, 3.6457, 10.2718, 20.3447],
    1.0: [1.9442, 4.5106, 8.8773, 15.1464, 24.0466],
    2.0: [5.232, 8.5677, 13.2828, 19.4872, 28.0058],
}


def heston(speed, level, volvol, rho, horizon):
    """x holds the price and its variance."""

    def noise(t, x, v, xi):
        mixed = rho * xi[:, 0] + (1 - rho**2) ** 0.5 * xi[:, 1]
        return x[:, 1:].clamp(min=0).sqrt() * torch.stack([x[:, 0] * xi[:, 0], volvol * mixed], 1)

    return drdm.ParabolicProblem(
        dim=2,
        horizon=horizon,
        drift=lambda t, x: torch.stack([0 * x[:, 0], speed * (level - x[:, 1])], 1),
        diffusion=drdm.Product(noise, noise_dim=2),
        terminal=lambda x: (x[:, 0] - STRIKE).relu(),
        start=[100.0, VARIANCE],
    )


x = torch.stack([SPOTS, torch.full_like(SPOTS, VARIANCE)], 1)
quotes = [drdm.Observation(0.0, x, PRICES[each], given={"horizon": each}) for each in PRICES]
guess = {"speed": 1.0, "level": 0.04, "volvol": 0.3, "rho": -0.3}
bounds = {"speed": (0.2, 6), "level": (0.01, 0.3), "volvol": (0.05, 1), "rho": (-0.95, 0.95)}

if __name__ == "__main__":
    fit = drdm.Family(heston).fit(quotes, guess, bounds)
    for name, value in fit.parameters.items():
        print(f"{name} = {value:.3g}, with a standard error of {fit.error[name]:.1g}")
