"""A claim on the worst of 100 assets, with default risk.

∂t v + 0.02·x·∇v + 0.02·Σ xᵢ²·∂²ᵢv = (Q(v)/3 + 0.02)·v, where the rate of default Q falls as the
claim's value rises. It pays min xᵢ. Han, Jentzen and E give a price of 57.3.
"""

import torch

import drdm_fast as drdm

problem = drdm.ParabolicProblem(
    dim=100,
    horizon=1.0,
    drift=lambda t, x, v: 0.02 * x,
    diffusion=drdm.Diagonal(lambda t, x, v: 0.2 * x),
    source=lambda t, x, v: ((0.2 - 0.009 * (v - 50)).clamp(0.02, 0.2) / 3 + 0.02) * v,
    terminal=lambda x: x.amin(-1),
    start=torch.full((100,), 100.0),
)

if __name__ == "__main__":
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.0, problem.start))
