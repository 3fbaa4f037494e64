"""One HJB equation in two forms. v(0, 0) = 4.5901 (Han, Jentzen and E)."""

import torch

import drdm_fast as drdm


def terminal(x: torch.Tensor) -> torch.Tensor:
    return torch.log((1 + x.square().sum(-1)) / 2)


problem = drdm.ControlProblem(
    dim=100,
    horizon=1.0,
    control_dim=100,
    drift=lambda t, x, u: 2 * u,
    diffusion=2**0.5,
    running_cost=lambda t, x, u: u.square().sum(-1),
    terminal=terminal,
    start=torch.zeros(100),
)

# With the minimum over u taken by hand.
without_control = drdm.ParabolicProblem(
    dim=100,
    horizon=1.0,
    diffusion=2**0.5,
    gradient_source=lambda t, x, v, z: z.square().sum(-1) / 2,
    terminal=terminal,
    start=torch.zeros(100),
)

if __name__ == "__main__":
    print(drdm.solve(problem).value(0.0, problem.start))
