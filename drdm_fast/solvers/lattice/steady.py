"""Turns a step whose coefficients stay the same into stages, which one compiled call repeats."""

import torch
from torch import Tensor

from ... import ops
from .grid import Lattice
from .march import EdgeLayer, Step, apply_source


def _by_node(owners: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """The order that sorts points by the nodes that own them, and the (nodes, 1) counts."""
    owners, order = owners.sort(stable=True)
    firsts = torch.searchsorted(owners, torch.arange(nodes + 1, device=owners.device))
    return order, firsts.diff()[:, None]


def _main_stage(step: Step, nodes: int) -> ops.Stage:
    """The expectation and the source, which is linear in it."""
    transition = step.transition
    zero = transition.x.new_zeros(nodes, 1)
    constant = apply_source(zero, step.source, step.h)
    factor = 1 + zero
    if (source := step.source) is not None and source.decay is not None:
        assert source.weight is not None
        factor = 1 - source.decay.nan_to_num(0) * source.weight
    weights = (transition.weights.T * factor.T).view(-1, 1)
    numbers = torch.arange(len(weights), device=weights.device)
    if (ghosts := transition.ghosts) is None:
        order = numbers.view(-1, nodes).T.flatten()
        counts = numbers.new_full((nodes, 1), transition.weights.shape[1])
    else:  # The points inside take the place of each end that left.
        shares = weights[ghosts.rows]
        if step.ghost_data is not None:
            paid = torch.zeros_like(weights).index_put((ghosts.rows,), shares * step.ghost_data)
            constant = constant + paid.view(-1, nodes, 1).sum(0)
        weights = torch.cat([weights, (ghosts.weights * shares).flatten(0, 1)])
        owners = (numbers % nodes).index_fill(0, ghosts.rows, nodes)
        owners = torch.cat([owners, (ghosts.rows % nodes).repeat(len(ghosts.weights))])
        order, counts = _by_node(owners, nodes)
        order = order[: len(order) - len(ghosts.rows)]
    x, ordered, growth, floor = (
        None if part is None else part.double().index_select(0, order)
        for part in (transition.x, weights, transition.growth, step.payoff)
    )
    return ops.Stage(x, ordered, growth, floor, counts, constant)  # type: ignore[arg-type]


def _edge_stage(layer: EdgeLayer, nodes: int) -> ops.Stage:
    """The layer's nodes are in order, and each has one point: its foot."""
    constant = layer.shares.new_zeros(nodes, 1)
    counts = constant.long().index_fill(0, layer.nodes, 1)
    constant = constant.index_put((layer.nodes,), layer.shares * layer.data)
    return ops.Stage(layer.feet.double(), -layer.shares, None, None, counts, constant, keeps=True)


def repeat_step(lattice: Lattice, values: Tensor, step: Step, runs: list[int]) -> Tensor:
    """(runs, nodes): the (nodes, 1) values after each run of so many steps, which have no jumps."""
    stages = [_main_stage(step, len(values))]
    stages += [] if step.layer is None else [_edge_stage(step.layer, len(values))]
    return ops.march(values, runs, lattice.cells, [axis.factors for axis in lattice.axes], stages)
