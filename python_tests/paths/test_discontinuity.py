"""Gradients along paths whose terminal function jumps, against closed forms."""

import dataclasses
import math

import pytest
import torch
from support import heat

from drdm_fast import ops
from drdm_fast.paths.grid import time_grid
from drdm_fast.paths.guide import StandIn
from drdm_fast.paths.labels import label_paths
from drdm_fast.paths.scheme import Scheme
from drdm_fast.paths.stepper import Stepper
from drdm_fast.problems.equation import Equation

NORMAL = torch.tensor([2.0, -1.0, 2.0], dtype=torch.float64) / 3
cdf = torch.special.ndtr
# Each has its terminal function, and that function's mean under a noise of 0.5.
PAYOFFS = {
    "digital": (lambda x: (x @ NORMAL > 0.2).to(x), lambda x: cdf(2 * (x @ NORMAL - 0.2))),
    "corridor, with a slope": (
        lambda x: 3 * ((x @ NORMAL).abs() < 0.6).to(x) + x[:, 1] / 2,
        lambda x: 3 * (cdf(1.2 - 2 * x @ NORMAL) - cdf(-1.2 - 2 * x @ NORMAL)) + x[:, 1] / 2,
    ),
    "corner": (lambda x: (x[:, :2] > 0).all(1).to(x), lambda x: cdf(2 * x[:, :2]).prod(1)),
}


class Askew(StandIn):
    """Its gradient is not along any jump's normal."""

    def value(self, t, x):
        return (x[:, :1] + 0.3 * x[:, 1:2] + 0.4 * x[:, 2:]) / 2


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_the_mean_gradient_holds_what_the_jumps_add(payoff):
    terminal, mean = PAYOFFS[payoff]
    equation = Equation(heat(diffusion=0.5, terminal=terminal), torch.device("cpu"), torch.float64)
    point = torch.tensor([[0.3, -0.1, 0.2]], dtype=torch.float64)
    stepper = Stepper.of(equation, Askew(equation), Scheme(3))
    stepper = dataclasses.replace(stepper, jump_spread=torch.ones_like(point))
    with torch.no_grad():
        labels = label_paths(
            stepper, time_grid(equation, 3), point.repeat(8000, 1), ops.Key(seed=1), gains=False
        )
    samples = labels.gradients[0] + labels.gradient_errors[0]
    exact = torch.func.grad(lambda x: mean(x).sum())(point)[0]
    assert samples.std(0).norm() / math.sqrt(len(samples)) < 0.03 * exact.norm()
    assert (samples.mean(0) - exact).norm() < 0.06 * exact.norm()
