"""A committor function in 10 dimensions.

The chance that Brownian motion reaches the sphere |x| = 2 before |x| = 1 solves Δv = 0 between
them, with v = 1 and 0 there. It is (1 − |x|⁻⁸)/(1 − 2⁻⁸), or 0.5356 at |x| = 1.1.
"""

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
    solution = drdm.solve(problem, aim="value")
    x = 1.1 * torch.eye(DIM)[0]
    print(solution.value(x))  # Where v is this steep, its error can be above the average.
    print(solution.refine(x, tolerance=0.01).value)
