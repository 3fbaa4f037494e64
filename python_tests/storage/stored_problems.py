"""The problems of the runs in format_2/."""

from support import heat, steering

import drdm_fast as drdm

PROBLEMS = {
    "features": heat(
        dim=5, start=drdm.Box(-1, 1), terminal=lambda x: (x * x.roll(1, 1)).cos().sum(1)
    ),
    "exercise": heat(
        domain=drdm.Ball(2), start=0.5, exercise=lambda t, x: 1 + x[:, 0], exercise_times=[0.3]
    ),
    "feedback": steering(),
    "control": steering(running_cost=lambda t, x, u: u.pow(4).sum(-1)),
    "elliptic": drdm.EllipticProblem(
        dim=3, diffusion=1.0, domain=drdm.Shell(0.2, 2), boundary=lambda x: x[:, 0]
    ),
}
