"""The residual of an elliptic solution whose form meets the edge's data."""

import torch

from .. import ops
from ..config import Config
from ..model.model import Model
from ..paths.stepper import Stepper
from ..problems.equation import Equation
from ..solvers.network.methods.pooled import short_step

# Default time steps, beyond which a step is longer than half the domain's radius.
_LONGEST_STEP = 100


@torch.no_grad()
def relative_residual(model: Model, equation: Equation, config: Config) -> float:
    """An elliptic solution's RMS residual on fresh points, over that of the boundary data alone."""
    rows, probes = max(32, min(2048, 2**22 // equation.dim)), 16
    key = ops.Key(config.seed, ops.Purpose.ESTIMATE, jump=1.0)
    x, t = equation.start.draw(rows, rows, key), equation.full(rows, 0.0)
    # Training fits the bias of its own h. That bias shows at 2h, with less rounding than at h/2.
    # A step that spans the domain, as the paper's does, would measure nothing.
    size = float(equation.dynamics.diffusion.shock(t, x, model.value(t, x), key)[0].square().mean())
    usual = short_step(equation, size**0.5)
    h = 2 * (config.step_size if config.step_size <= _LONGEST_STEP * usual else usual)
    if model.blueprint.boundary_function or not model.anchored:
        x = model.region.inset(x, torch.full_like(x, (h * size) ** 0.5))
    stepper = Stepper(equation, model, h, antithetic=True)
    point, bare = stepper.point(t, x), stepper.point(t, x, model.lift(t, x) + t)
    keys = [key._replace(iteration=1, first_step=probe) for probe in range(probes)]
    samples = torch.cat([stepper.step(point, key, False) for key in keys], 1).double()
    square = (samples.mean(1).square() - samples.var(1) / probes).mean().abs()
    lifted = (
        sum(model.lift(t, end) for end in stepper.advance(bare, keys[0])) / 2 - bare.v - h * bare.f
    )
    return float(square.sqrt()) / (float(lifted.double().square().mean().sqrt()) or h)
