"""Fits the network's linear terms to pathwise gradients, by a step of least squares."""

import torch
from torch import Tensor

from ....distributed import World
from ....spreading import GOLDEN
from ..architecture.value import LEVEL_TERMS, ValueNetwork
from ..features.base import solve_gram

_TIMES = 6  # times of each path that are used. Its labels at neighbouring times are nearly the same
# The longest step along a direction. With an exact Gram matrix, the best length is 1.
_LONGEST = 1.5


def _some_times(count: int, iteration: int) -> list[int]:
    """The first, and a changing selection that is spread over the others."""
    phase = iteration * GOLDEN % 1
    later = (1 + int((k + phase) * (count - 1) / (_TIMES - 1)) for k in range(_TIMES - 1))
    return sorted({0, *later})


@torch.no_grad()
def fit_terms(
    network: ValueNetwork,
    batch: tuple[Tensor, Tensor, Tensor, Tensor],
    start_weight: float,
    rate: float,
    iteration: int,
    world: World,
) -> None:
    """`batch` is t, x, and samples of v − v̂ and ∇v − ∇v̂, all (times, paths, ·)."""
    chosen = _some_times(len(batch[0]), iteration)
    t, x, errors, gradients = (torch.stack([column[n] for n in chosen]) for column in batch)
    unit = network.apply_growth(t, network.scale)
    errors = errors / unit
    gradients = gradients / unit
    times = t[:, 0]
    weights = torch.ones_like(times)
    weights[0] += start_weight * len(times)
    metric = weights[..., None] / network.encoder.inverse_scale.square()
    wanted = rate * errors  # as a change of the value
    for term in network.terms:
        table = term.direction(times, x, gradients, weights, world.sum)
        value, gradient = term.with_gradient(t.flatten(0, 1), x.flatten(0, 1), table)
        gradient = gradient.view(x.shape)
        weighted = gradient * metric
        fit, size = world.sum(
            torch.stack([(weighted * gradients).sum(), (weighted * gradient).sum()])
        )
        length = (fit / size).nan_to_num(0, 0, 0).clamp(0, _LONGEST)
        term.table.add_((table * (rate * length)).nan_to_num(0, 0, 0))
        gradients = gradients - length * gradient
        wanted = wanted - rate * length * value.view(errors.shape)
    clock = network.terms[0].clock(times)
    powers = torch.cat([clock**k for k in range(LEVEL_TERMS)], 1)
    right = (powers * weights).T @ world.sum(wanted.mean(1)) / world.size
    change = solve_gram((powers * weights).T @ powers, right, 1e-2)
    network.level.add_(change.nan_to_num(0, 0, 0))
