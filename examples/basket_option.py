"""A call on 50 correlated assets.

∂t v + r·x·∇v + ½Σ Cᵢⱼxᵢxⱼ·∂ᵢ∂ⱼv = r·v, for the covariance C. It pays on their geometric mean, which
is lognormal, so Black and Scholes' formula gives the exact answer.
"""

import torch

import drdm_fast as drdm

DIM, RATE, VOLATILITY, CORRELATION, STRIKE = 50, 0.05, 0.3, 0.4, 100.0
covariance = VOLATILITY**2 * (CORRELATION + (1 - CORRELATION) * torch.eye(DIM))
root = torch.linalg.cholesky(covariance)


def exact(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    """The geometric mean is lognormal."""
    left, variance = 1 - t, covariance.mean().item()
    growth = RATE - (VOLATILITY**2 - variance) / 2
    forward = (x.log().mean(-1, keepdim=True) + growth * left).exp()
    spread = (variance * left).sqrt()
    d1 = (forward / STRIKE).log() / spread + spread / 2
    cdf = torch.special.ndtr
    return torch.exp(-RATE * left) * (forward * cdf(d1) - STRIKE * cdf(d1 - spread))


problem = drdm.ParabolicProblem(
    dim=DIM,
    horizon=1.0,
    drift=lambda t, x, v: RATE * x,
    diffusion=drdm.Product(lambda t, x, v, xi: x * (xi @ root.to(xi).T), noise_dim=DIM),
    source=lambda t, x, v: RATE * v,
    terminal=lambda x: (x.log().mean(-1).exp() - STRIKE).clamp(min=0),
    start=torch.full((DIM,), 100.0),
    exact=exact,
)

if __name__ == "__main__":
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.0, problem.start))
