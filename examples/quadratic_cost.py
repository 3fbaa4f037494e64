"""A Hamilton–Jacobi–Bellman equation in 100 dimensions.

Minimise E[∫ |u|² dt + log((1 + |X(1)|²)/2)], where dX = 2u dt + √2 dB. With the minimum over u
taken by hand, that is ∂t v + Δv = |∇v|². Han, Jentzen and E give v(0, 0) = 4.5901.
"""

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
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.0, problem.start))
