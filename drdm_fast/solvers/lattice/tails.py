"""How far a lattice must reach, for data that rare paths or a front bring to the start.

A path that the noise pulls by z standard deviations has a chance of about exp(−z²/2). A source that
multiplies v at the rate λ makes up for exp(λT) of that.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import ops
from ...errors import NO_MEAN, InputError, NoFiniteAnswer
from ...problems.equation import Equation
from ...survey.rare import pulled_paths
from .cloud import Cloud
from .data import size_of_data
from .jumps import JUMP_REACH
from .rules import small_rule

_PULLS = 4.0, 48.0, 24  # the least and the largest z, and their number
_NEGLIGIBLE = 2e-4  # of the value's size
_LEVELS = 9  # of v between the least and the largest of the data, at which λ is measured


class Tails(NamedTuple):
    """
    Attributes:
        paths: (times, k, d), which reach as far as the lattice must.
        pull: the largest z among them.
        growth: λT.
    """

    paths: Tensor
    pull: float
    growth: float


def _growth(equation: Equation, x: Tensor, data: Tensor) -> float:
    """λT, for values within the range of the data. A bistable source has it in between them."""
    source = equation.source
    if not source.reaction_reads_argument:
        return 0.0
    low, high = data[data.isfinite()].aminmax()
    v = torch.linspace(float(low), float(high), _LEVELS).to(x).repeat_interleave(len(x))[:, None]
    y = x.repeat(_LEVELS, 1)
    f = source(equation.full(len(y), equation.horizon / 2), y, v, None).view(_LEVELS, -1)
    rates = -f.diff(dim=0) * (_LEVELS - 1) / (high - low)
    # A rate that all values share scales the whole of v, and gives no path an advantage.
    advantage = rates.clamp(min=0).amax(0) - rates.amin(0).clamp(min=0)
    return equation.horizon * float(advantage.nan_to_num(0, 0, 0).median())


def _find_tails(equation: Equation, cloud: Cloud) -> Tails | None:
    q = equation.dynamics.diffusion.noise_dim
    starts = cloud.x[0, :: len(cloud.x[0]) // 4].to(equation.dtype)
    starts = torch.cat(
        [starts, equation.confine(torch.stack(cloud.x[0].aminmax(dim=0)).to(starts))]
    )
    directions = (
        small_rule(q).xi[1:].to(starts) if q <= 3 else ops.noise(starts.repeat(2, 1), q, ops.Key())
    )
    directions = (
        starts.new_tensor([[-1.0], [1.0]]) if q == 1 else torch.nn.functional.normalize(directions)
    )
    pulls = torch.logspace(math.log10(_PULLS[0]), math.log10(_PULLS[1]), _PULLS[2]).to(starts)
    xi = (pulls[:, None, None] * directions).repeat_interleave(len(starts), 1).flatten(0, 1)
    paths = pulled_paths(equation, starts.repeat(len(xi) // len(starts), 1), xi, cloud.stiffness)
    ends = paths[-1]
    nearest = equation.confine(ends.clamp(cloud.low.to(ends), cloud.high.to(ends)))
    plain = cloud.x[-1, ::3].to(ends)
    far, near = (size_of_data(equation, y).view(len(pulls), -1) for y in (ends, nearest))
    growth = _growth(equation, starts, equation.terminal(torch.cat([plain, ends])))
    # Logarithms of what each pull's paths add, and of how much of that the lattice would miss.
    chances = (growth - pulls.double().square() / 2).clamp(max=0)[:, None]
    adds = far.log() + chances
    misses = (far - near).abs().log() + chances
    usual = float(size_of_data(equation, plain).nan_to_num(0, 0, 0).mean().log())
    finite = adds.isfinite()
    size = max(usual, float(adds.where(finite, -math.inf).max()))
    matters = misses.isfinite() & (misses > size + math.log(_NEGLIGIBLE))
    if not matters.any():
        return None
    if growth:  # Once a front has begun, what lies further behind it adds nothing.
        matters &= (far - far.roll(1, 0)).abs().log() + chances > size + math.log(_NEGLIGIBLE)
    else:
        overflows = torch.cat([far[1:] == math.inf, torch.ones_like(finite[:1])])
        if (finite & overflows & (adds >= size - 1) & (adds > adds.roll(1, 0))).any():
            raise NoFiniteAnswer(NO_MEAN)
    # The next pull too, so that the lattice ends beyond what matters.
    kept = matters | torch.cat([matters[:1], matters[:-1]]) & finite
    if not kept.any():
        return None
    return Tails(paths[:, kept.flatten()].double(), float(pulls[kept.any(1)].max()), growth)


def find_tails(equation: Equation, cloud: Cloud) -> Tails | None:
    """None if nothing beyond the cloud matters, or if the paths depend on the solution."""
    if equation.steered or not equation.finite_horizon:
        return None
    try:
        return _find_tails(equation, cloud)
    except NoFiniteAnswer:
        raise
    except InputError:  # A function may refuse points that no path reaches.
        return None


def jumps_reach_beyond(equation: Equation, cloud: Cloud) -> bool:
    """Whether the data that single jumps reach beyond the cloud could add to the value."""
    if equation.jumps is None or equation.control_dim:
        return False
    x = cloud.x[len(cloud.x) // 2, ::24].to(equation.dtype)
    sizes = torch.linspace(-JUMP_REACH, JUMP_REACH, 25).to(x)
    y = x.repeat(len(sizes), 1)
    directions = ops.noise(x, equation.jumps.noise_dim, ops.Key()).repeat(len(sizes), 1)
    z = sizes.repeat_interleave(len(x))[:, None] * torch.nn.functional.normalize(directions)
    t = equation.full(len(y), equation.horizon / 2)
    ends, keep, _ = equation.jumps.jump(t, y, z)
    nearest = equation.confine(ends.clamp(cloud.low.to(ends), cloud.high.to(ends)))
    misses = (size_of_data(equation, ends) - size_of_data(equation, nearest)).abs()
    misses = (misses * (keep * equation.jumps.rate(t, y))[:, 0]).nan_to_num(0, 0, 0)
    missed = (
        equation.horizon * (-sizes.square() / 2).softmax(0).double() @ misses.view(len(sizes), -1)
    )
    return bool(missed.mean() > _NEGLIGIBLE * size_of_data(equation, x).mean())
