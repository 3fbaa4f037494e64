"""Many equal steps back in time on a lattice, in one call and in float64.

A step is one or more stages. Each fits the cubic spline through the values at the nodes, and gives
every node a new value from that spline at points of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension
from .native import stream_of
from .registry import register
from .spline import solve_bands, spline
from .threads import kernel_threads


class Stage(NamedTuple):
    """A node gets its constant + Σ weight·max(growth·spline(x), floor) over its points.

    Attributes:
        x: (points, axes). Those of each node are together, in the order of the nodes.
        weight, growth, floor: (points, 1). The last two may be left out.
        counts: (nodes, 1), the number of each node's points.
        constant: (nodes, 1).
        keeps: the node's earlier value is added too.
    """

    x: Tensor
    weight: Tensor
    growth: Tensor | None
    floor: Tensor | None
    counts: Tensor
    constant: Tensor
    keeps: bool = False


_TENSORS = len(Stage._fields) - 1  # of a stage


def _reference_stage(
    values: Tensor, cells: Sequence[Tensor], factors: Sequence[Tensor], stage: Stage
) -> Tensor:
    table = values.view([len(each) for each in factors])
    for axis, each in enumerate(factors):
        table = solve_bands(table, each, axis)
    terms = spline(stage.x, table, cells)
    terms = terms if stage.growth is None else terms * stage.growth
    terms = terms if stage.floor is None else terms.maximum(stage.floor)
    owners = torch.repeat_interleave(stage.counts[:, 0], output_size=len(terms))
    first = stage.constant + values if stage.keeps else stage.constant
    return first.index_add(0, owners, stage.weight * terms)


def _fake(values: Tensor, runs: Sequence[int], *_: object) -> Tensor:
    return values.new_empty(len(runs), len(values))


def _kernel(
    values: Tensor,
    runs: Sequence[int],
    cells: Sequence[Tensor],
    factors: Sequence[Tensor],
    tensors: Sequence[Tensor | None],
    keeps: Sequence[bool],
) -> Tensor:
    stages = []
    for number, keep in enumerate(keeps):
        stage = Stage(*tensors[number * _TENSORS :][:_TENSORS])  # type: ignore[arg-type]
        ends = stage.counts.cumsum(0, dtype=torch.float64)
        parts = stage._replace(counts=ends)[:_TENSORS]
        stencils = values.new_empty(len(stage.x), 1 + 4 * len(cells))
        capsules = [None if part is None else to_dlpack(part.contiguous()) for part in parts]  # type: ignore[union-attr]
        stages.append([*capsules, keep, to_dlpack(stencils)])
    kept = _fake(values, runs)
    axes = ([to_dlpack(each) for each in part] for part in (cells, factors))
    room = to_dlpack(values.T.repeat(3, 1))
    extension().march(
        room, *axes, stages, runs, to_dlpack(kept), kernel_threads(), stream_of(values)
    )
    return kept


_op = register(
    "march(Tensor values, int[] runs, Tensor[] cells, Tensor[] factors, Tensor?[] tensors,"
    " bool[] keeps) -> Tensor",
    _kernel,
    _fake,
)


def march(
    values: Tensor,
    runs: Sequence[int],
    cells: Sequence[Tensor],
    factors: Sequence[Tensor],
    stages: Sequence[Stage],
) -> Tensor:
    """(runs, nodes): the (nodes, 1) values after each run of so many further steps.

    Each of up to three axes has its `cells`, as for `spline`, and the `band_factors` that take its
    values to coefficients. It is not differentiable.
    """
    if current_backend(values) == "native":
        tensors = [part for stage in stages for part in stage[:_TENSORS]]
        return _op(values, runs, cells, factors, tensors, [stage.keeps for stage in stages])
    kept = []
    with torch.no_grad():
        for steps in runs:
            for stage in steps * list(stages):
                values = _reference_stage(values, cells, factors, stage)
            kept.append(values[:, 0])
    return torch.stack(kept)
