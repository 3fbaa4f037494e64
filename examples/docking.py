"""Docking with a limited thrust.

Minimise E[∫ u² dt + 10·X(1)²], where dX = u dt + 0.2 dB and |u| ≤ 1. From |x| = 2 the target is out
of reach, and full thrust is best on nearly every path: it costs 1 + 10·(1 + 0.04) = 11.4.
"""

import drdm_fast as drdm

problem = drdm.ControlProblem(
    dim=1,
    horizon=1.0,
    control_dim=1,
    control_bounds=(-1, 1),
    drift=lambda t, x, u: u,
    diffusion=0.2,
    running_cost=lambda t, x, u: u**2,
    terminal=lambda x: 10 * x**2,
    start=drdm.Box(-2, 2),
)

if __name__ == "__main__":
    solution = drdm.solve(problem)
    print(solution.value(0.0, [2.0]), solution.control(0.0, [2.0]))
