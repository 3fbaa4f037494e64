"""HJB-1a, 1b and 2 (section 4.3): dX = (b + 2σu) dt + σ dB with running cost |u|²/2."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..problems.definitions import Catalogue, ControlProblem
from ..problems.diffusion import Diagonal
from ..progress import task
from .monte_carlo import REFERENCE, MonteCarloExact, simulate
from .shared import Constant, both_curves, coordinates, start_on

_GAIN = 2.0
_STDERR = 5e-4  # of the reference at each point, from d = 30 on; the values are near 0.7
_BATCH = 2**18  # coordinates simulated at a time
_PAPER_HJB_1 = {"layer_norm": False, "clip": 0.0}
_PAPER_HJB_2 = {
    "architecture": "mscale",
    "test_functions": 1200,
    "test_branches": 6,
    "test_frequency": 10.0,
}


def build(name: str, dim: int) -> ControlProblem:
    varying = name == "hjb2"
    level = 0.025 if name == "hjb1b" else 0.5
    phase = Constant(torch.zeros(dim) if varying else (coordinates(dim) - 1) % (2 * math.pi))
    zero = Constant(0.0)
    fixed_sigma = Constant(level)

    def sigma(t: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        if not varying:
            return fixed_sigma.like(x)
        return level * torch.tanh((t - 0.5).square() + ops.square_sum(x) / dim)

    def drift(t: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        control = (zero.like(x),) * 2 if u is None else (u, _GAIN * sigma(t, x))
        return ops.sine_drift(x, zero.like(x) if varying else t, phase.like(x), *control)

    def terminal(x: Tensor) -> Tensor:
        return torch.log1p(ops.square_sine_sum(x) / dim)

    def payoff(t: float, x: Tensor, key: ops.Key) -> Tensor:
        """g at the end of uncontrolled paths."""
        fields = [lambda s, y, f=f: f(y.new_full((1, 1), s), y) for f in (drift, sigma)]
        return terminal(simulate(x, t, 1.0, 1 / 50, fields[0], fields[1], key))

    curves = both_curves(dim)
    problem = ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=drift,
        diffusion=Diagonal(sigma) if varying else level,
        running_cost=lambda t, x, u: 0.5 * ops.square_sum(u),
        terminal=terminal,
        start=start_on(curves, 1.1),
        exact=MonteCarloExact(
            lambda t, x: torch.stack(
                [_cole_hopf(payoff, t, x[k]) for k in task(REFERENCE, range(len(x)))]
            )
        ),
    )
    paper = _PAPER_HJB_2 if varying else _PAPER_HJB_1
    problem._catalogue = Catalogue(name, {}, paper, curves, start_on(curves, 1.0))
    return problem


def _cole_hopf(
    payoff: Callable[[float, Tensor, ops.Key], Tensor], t: float, point: Tensor
) -> Tensor:
    """−log E[exp(−c² g)]/c² and its standard error, sampling until that error is small enough.

    Only the logarithms of the first two moments are kept, so nothing overflows or accumulates.
    """
    # The variance grows like 1/d, so a fixed target would take hours in few dimensions.
    target = _STDERR * max(1, 30 / len(point))
    batch = max(1, _BATCH // (2 * len(point)))
    log_sums = point.new_full((2,), -math.inf, dtype=torch.float64)
    pairs = 0
    wanted = max(4, batch // 16)
    while True:
        count = min(batch, wanted - pairs)
        key = ops.Key(purpose=ops.Purpose.REFERENCE, first_path=2 * pairs, mirror=True)
        exponents = -(_GAIN**2) * payoff(t, point.repeat(2 * count, 1), key).double().view(count, 2)
        logs = exponents.logsumexp(1) - math.log(2)
        log_sums = torch.logaddexp(log_sums, torch.stack([logs, 2 * logs]).logsumexp(1))
        pairs += count
        if pairs < wanted:
            continue
        first, second = (log_sums - math.log(pairs)).tolist()
        stderr = math.sqrt(max(math.expm1(second - 2 * first), 0) / (pairs - 1)) / _GAIN**2
        if not stderr > target:
            return point.new_tensor([-first / _GAIN**2, stderr])
        wanted = math.ceil(1.05 * pairs * min((stderr / target) ** 2, 16))
