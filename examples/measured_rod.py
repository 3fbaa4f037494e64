"""A rod's coefficients, from noisy measurements.

Two thermometers are read twenty times each. The readings were made with a diffusivity of 0.05 and a
loss of 0.3, and have an error of 0.005.
"""

import math

import torch

import drdm_fast as drdm

DIFFUSIVITY, LOSS, NOISE = 0.05, 0.3, 0.005  # from which the readings are made


def waves(t, x):
    """The temperature of a rod with cold ends."""
    rates = (DIFFUSIVITY * (k * math.pi) ** 2 + LOSS for k in (1, 3))
    slow, fast = (torch.exp(torch.as_tensor(-rate * t)) for rate in rates)
    return slow * (math.pi * x).sin() + fast * (3 * math.pi * x).sin() / 2


def rod(diffusivity, loss):
    return drdm.InitialValueProblem(
        dim=1,
        horizon=1.0,
        diffusion=(2 * diffusivity) ** 0.5,
        reaction=lambda t, x, v: -loss * v,
        initial=lambda x: waves(0.0, x),
        domain=drdm.Box(0, 1),
        start=drdm.Box(0, 1),
    )


t = torch.linspace(0.05, 1.0, 20)
errors = NOISE * torch.randn(2, 20, generator=torch.Generator().manual_seed(0))
readings = [
    drdm.Observation(t, [place], waves(t, torch.tensor(place)) + error)
    for place, error in zip((0.2, 0.5), errors, strict=True)
]
guess = {"diffusivity": 0.2, "loss": 0.0}
bounds = {"diffusivity": (0.001, None)}

if __name__ == "__main__":
    fit = drdm.Family(rod).fit(readings, guess, bounds)
    for name, value in fit.parameters.items():
        print(f"{name} = {value:.3g}, with a standard error of {fit.error[name]:.1g}")
