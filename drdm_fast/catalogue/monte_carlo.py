"""Reference solutions that are Monte Carlo means."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import ops
from .shared import time_column

REFERENCE = "simulating the reference"
Field = Callable[[float, Tensor], Tensor]


@dataclass(frozen=True)
class MonteCarloExact:
    """An `exact` whose `at_time(t, x)` gives (n, 2): the value and its standard error."""

    at_time: Callable[[float, Tensor], Tensor]

    @torch.no_grad()
    def with_stderr(self, t: Tensor | float, x: Tensor) -> Tensor:
        times = time_column(t, x)[:, 0]
        result = x.new_empty(len(x), 2)
        for time in times.unique():
            result[times == time] = self.at_time(float(time), x[times == time]).to(x.dtype)
        return result

    def __call__(self, t: Tensor | float, x: Tensor) -> Tensor:
        return self.with_stderr(t, x)[:, :1]


def simulate(
    x: Tensor, begin: float, end: float, step: float, drift: Field, diffusion: Field, key: ops.Key
) -> Tensor:
    """The end points of dX = drift dt + diffusion dB from x, which is overwritten.

    Heun's method for the drift makes this weakly second order when the diffusion is constant.
    """
    steps = math.ceil((end - begin) / step - 1e-6)
    predicted = x.new_empty((1, *x.shape))
    for n in range(steps):
        h = (end - begin) / steps
        middle = begin + (n + 0.5) * h
        key = key._replace(first_step=n)
        mu = drift(middle, x)
        ops.euler_step(x, mu, diffusion(middle, x), h, key, predicted)
        torch.add(predicted[0], drift(middle, predicted[0]).sub_(mu), alpha=h / 2, out=x)
    return x
