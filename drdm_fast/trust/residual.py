"""The residual of an elliptic solution whose form meets the edge's data."""

import torch

from .. import ops
from ..paths.grid import short_step
from ..paths.stepper import Stepper
from .simulator import Simulator

# Default time steps, beyond which a step is longer than half the domain's radius.
_LONGEST_STEP = 100


@torch.no_grad()
def relative_residual(simulator: Simulator, seed: int) -> float:
    """An elliptic solution's RMS residual on fresh points, over that of the boundary data alone."""
    model = simulator.model
    equation = simulator.equation
    step = simulator.scheme.step_size
    rows = max(32, min(2048, 2**22 // equation.dim))
    probes = 16
    key = ops.Key(seed, ops.Purpose.ESTIMATE, jump=1.0)
    x = equation.start.draw(rows, rows, key)
    t = equation.full(rows, 0.0)
    # Training fits the bias of its own h. That bias shows at 2h, with less rounding than at h/2.
    # A step that spans the domain, as the paper's does, would measure nothing.
    size = float(equation.dynamics.diffusion.shock(t, x, model.value(t, x), key)[0].square().mean())
    usual = short_step(equation, size**0.5)
    h = 2 * (step if step <= _LONGEST_STEP * usual else usual)
    if model.blueprint.boundary_function:
        x = model.region.inset(x, torch.full_like(x, (h * size) ** 0.5))
    stepper = Stepper(equation, model, h, antithetic=True)
    point = stepper.point(t, x)
    bare = stepper.point(t, x, model.lift(t, x) + t)
    keys = [key._replace(iteration=1, first_step=probe) for probe in range(probes)]
    samples = torch.cat([stepper.step(point, key, False) for key in keys], 1).double()
    square = (samples.mean(1).square() - samples.var(1) / probes).mean().abs()
    lifted = (
        sum(model.lift(t, end) for end in stepper.advance(bare, keys[0])) / 2 - bare.v - h * bare.f
    )
    return float(square.sqrt()) / (float(lifted.double().square().mean().sqrt()) or h)
