"""The problems of the runs in format_2/, and of the `SWEPT` and `TRAINED` ones in format_3/."""

import math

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

SWEPT = {
    "lattice": steering(dim=1, control_dim=1, start=drdm.Box(-1, 1), control_bounds=(-0.2, 1)),
    "least_squares": steering(dim=4, control_dim=4, start=drdm.Box(-1, 1)),
    "parts": heat(
        dim=4,
        start=drdm.Box(-1, 1),
        discount=0.1,
        events=[drdm.Event(0.5, pays=1.0)],
        jumps=drdm.Jumps(0.5, lambda t, x, z: x + 0.3 * z),
    ),
    "lasting": heat(
        dim=1,
        horizon=math.inf,
        terminal=None,
        discount=1.0,
        source=lambda x: -x.cos(),
        start=drdm.Box(-1, 1),
    ),
    "forward": drdm.InitialValueProblem(
        dim=1,
        horizon=1.0,
        diffusion=1.0,
        initial=1.0,
        domain=drdm.Box(0, 1),
        boundary=drdm.Faces(0.0, drdm.Robin(2.0)),
        start=drdm.Box(0, 1),
    ),
}

# The networks in format_3/, each interrupted after four of its six iterations, and once finished.
TRAINED = {
    "weak": (drdm.problems.get("qlp2b", 3), {"method": "weak", "test_functions": 8}),
    "weak_control": (steering(), {"method": "weak", "test_functions": 8}),
    "tangent": (steering(control_bounds=(-0.2, 1)), {"method": "tangent"}),
    "strong": (drdm.problems.get("allen-cahn", 3), {"method": "strong"}),
}
