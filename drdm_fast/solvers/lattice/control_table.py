"""A control held on a lattice."""

import torch
from torch import Tensor

from ... import ops
from ...model.base import Policy, Stored


class ControlTable(Stored, Policy):
    """Linear between nodes, since a control may jump and a spline would ring. Level beyond them.

    Attributes:
        values: an axis for time, one for each coordinate, and one for the controls.
        nodes: those of all but the last axis, one after the other.
        jumps: if it is not empty, the change of each control from which the nearer node counts.
    """

    fitted = True
    values: Tensor
    nodes: Tensor
    bounds: Tensor
    jumps: Tensor

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        sizes = self.values.shape[:-1]
        shares = []
        corners = torch.zeros_like(t, dtype=torch.long)
        for nodes, column in zip(self.nodes.split(sizes), torch.cat([t, x], 1).T, strict=True):
            column = column.to(nodes.dtype)[:, None] + 0  # a fresh, dense tensor even under vmap
            left = torch.searchsorted(nodes[1:-1], column.detach(), right=True)
            shares.append(ops.clip((column - nodes[left]) / nodes.diff()[left], 0, 1).to(x.dtype))
            corners = corners * len(nodes) + left
            corners = torch.cat([corners, corners + 1], 1)
        controls = self.values.flatten(0, -2)[corners]
        for share in reversed(shares):
            low, high = controls.chunk(2, 1)
            share = share[:, None]
            if len(self.jumps):
                share = torch.where(
                    ((high - low).abs() > self.jumps).any(2, True), share.round(), share
                )
            controls = low.lerp(high, share)
        return controls[:, 0]
