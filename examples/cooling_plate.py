"""A round plate that cools from its rim.

∂t v = Δv on the unit disc, with v = 1 at first and v = 0 on the rim. At the centre and t = 0.1,
Bessel's series Σ 2·exp(−jₖ²t)/(jₖ·J₁(jₖ)) gives 0.8484.
"""

import drdm_fast as drdm

problem = drdm.InitialValueProblem(
    dim=2,
    horizon=0.1,
    diffusion=2**0.5,
    initial=1.0,
    domain=drdm.Ball(1.0),
    boundary=0.0,
    start=drdm.Ball(1.0),
)

if __name__ == "__main__":
    solution = drdm.solve(problem)
    print(solution.value(0.1, [0.0, 0.0]))
