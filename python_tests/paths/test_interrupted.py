"""Gradients along paths that something interrupts, against differences of the same paths."""

import pytest
import torch
from support import heat

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.paths.grid import time_grid
from drdm_fast.paths.guide import StandIn
from drdm_fast.paths.labels import label_paths
from drdm_fast.paths.scheme import Scheme
from drdm_fast.paths.stepper import Stepper
from drdm_fast.problems.equation import Equation

PARTS = {
    "values on a box": {"domain": drdm.Box(-1, 1), "boundary": lambda t, x: x[:, :1] * t},
    "values on a ball": {"domain": drdm.Ball(1.5), "boundary": 0.3},
    "flux": {"domain": drdm.Box(-1, 1), "boundary": drdm.Flux(0.4)},
    "exercise": {"exercise": lambda t, x: 1 + x[:, 1], "exercise_times": [0.25, 0.5]},
    "events": {
        "events": [
            drdm.Event([0.3, 0.6], lambda t, x: x[:, 0].sin(), lambda t, x: x.roll(1, 1) / 2, 0.2)
        ],
        "source": lambda t, x: x[:, 2].cos(),
    },
    "jumps": {
        "jumps": drdm.Jumps(3.0, lambda t, x, z: x * (1 + 0.2 * z[:, :1])),
        "discount": lambda t, x: x[:, 0].square(),
    },
}


class Wrong(StandIn):
    def value(self, t, x):
        return (1 + t) * (x[:, :1] - x[:, 1:2]).cos() + x[:, 2:]


@pytest.mark.parametrize("drift", [None, lambda t, x: x.roll(1, 1).sin()])
@pytest.mark.parametrize("part", PARTS)
@torch.no_grad()
def test_a_paths_gradient_is_the_derivative_of_its_value(part, drift):
    problem = heat(diffusion=0.5, drift=drift, start=drdm.Box(-0.5, 0.5), **PARTS[part])
    equation = Equation(problem, torch.device("cpu"), torch.float64)
    stepper = Stepper.of(equation, Wrong(equation), Scheme(8))
    generator = torch.Generator().manual_seed(0)
    x, direction = torch.rand(2, 64, 3, generator=generator, dtype=torch.float64) - 0.5

    def labels(y):
        return label_paths(stepper, time_grid(equation, 8), y, ops.Key(seed=1), gains=False)

    above, below = (labels(x + step * direction).errors[0, :, 0] for step in (1e-7, -1e-7))
    carried = (labels(x).gradient_errors[0] * direction).sum(1)
    assert carried.abs().mean() > 0.05
    torch.testing.assert_close(carried, (above - below) / 2e-7, atol=1e-4, rtol=1e-4)
