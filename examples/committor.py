"""The chance that Brownian motion in a shell reaches the outer sphere before the inner one."""

import torch

import drdm_fast as drdm

DIM = 10

problem = drdm.EllipticProblem(
    dim=DIM,
    diffusion=1.0,
    domain=drdm.Shell(1, 2),
    boundary=lambda x: x.norm(dim=1) > 1.5,  # It is called on the two spheres alone.
    exact=lambda x: (1 - x.norm(dim=1) ** (2 - DIM)) / (1 - 2 ** (2 - DIM)),
)

if __name__ == "__main__":
    print(drdm.solve(problem).value(1.1 * torch.eye(DIM)[0]))
