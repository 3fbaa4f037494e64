"""A control variate for the noise that the steps ±ξ leave in a sample of the value.

The mean over ξ and −ξ removes the noise from the later value's slope, but not that from its
curvature. A unit silu(u) of the later fit, whose argument moves by ±ε, adds about c(u)·ε² to that
mean. With ε linear in ξ, the mean s² of ε² is known, so c(u)·(ε² − s²) can be taken off without
bias, whatever c is.
"""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import normalize, silu

from ... import ops
from ...paths.guide import differentiate
from ...paths.stepper import Stepper
from .fits import Fit

_ROWS = 32  # points over which the features' response to ξ is averaged


@dataclass(frozen=True)
class ControlVariate:
    """`response` is (noises, units): how far each unit's argument moves with each entry of ξ."""

    fit: Fit
    response: Tensor

    @staticmethod
    def of(fit: Fit, stepper: Stepper, t: float, x: Tensor) -> "ControlVariate | None":
        """The control variate for the stepper's steps from points such as x, which end at the time
        of the fit. None if the fit has no units."""
        count = len(fit.weight)
        equation = stepper.equation
        if not len(fit.bias):
            return None
        some = x[:_ROWS].repeat_interleave(count, 0)
        diffusion = equation.dynamics.diffusion
        own = fit.gain[0].diag().repeat(len(some) // count, 1)
        gradients = differentiate(lambda y: fit.features(y) * own, some)[1]
        times = equation.full(len(some), t)
        a = fit.value(some) if diffusion.reads_argument else times
        xi = some.new_zeros(len(some), diffusion.noise_dim)
        along = differentiate(lambda noise: diffusion.times(times, some, a, noise) * gradients, xi)[
            1
        ]
        mean = along.view(-1, count, diffusion.noise_dim).mean(0).nan_to_num(0, 0, 0)
        return ControlVariate(fit, stepper.h**0.5 * mean.T @ fit.weight)

    def noise(self, x: Tensor, key: ops.Key) -> Tensor:
        """(n, 1), of mean 0, for the steps from x whose noise the key names."""
        spread = self.response.norm(dim=0)
        moves = ops.noise(x, len(self.response), key) @ normalize(self.response, dim=0, eps=1e-30)
        u = self.fit.inner(x)
        reach = 3**0.5 * spread
        # c·s², from the three-point Gauss–Hermite rule
        bend = (silu(u + reach) + silu(u - reach) - 2 * silu(u)) / 6
        return (bend * (moves.square() - 1)) @ self.fit.heights
