"""A pattern that forms by reaction and diffusion.

In Schnakenberg's model, ∂t a = Δa + γ(0.1 − a + a²b) and ∂t b = 20Δb + γ(0.9 − a²b), with γ = 400.
A small bump on the even state grows into a pattern. In the corner, a spectral method gives 2.167
and 0.410.
"""

import drdm_fast as drdm

SPEED = 400.0


def species(diffusivity: float, reaction, initial) -> drdm.InitialValueProblem:
    return drdm.InitialValueProblem(
        dim=2,
        horizon=0.05,
        diffusion=drdm.Conductivity(diffusivity),
        reaction=lambda t, x, v: SPEED * reaction(a=v[:, 0], b=v[:, 1]),
        initial=initial,
        domain=drdm.Box(0, 1),
        boundary=drdm.Flux(0.0),
        start=drdm.Box(0, 1),
    )


def bump(x):
    return 1 + 0.3 * (-40 * x.square().sum(1)).exp()


problem = drdm.System(
    {
        "activator": species(1.0, lambda a, b: 0.1 - a + a * a * b, bump),
        "substrate": species(20.0, lambda a, b: 0.9 - a * a * b, 0.9),
    }
)

if __name__ == "__main__":
    solution = drdm.solve(problem, aim="value")
    print(solution.value(0.05, [[0.0, 0.0]]))
