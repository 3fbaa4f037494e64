"""A box whose opposite faces are joined along some coordinates."""

import torch
from torch import Tensor

from .base import Region
from .box import FAR, BoxRegion


class TorusRegion(BoxRegion):
    """A joined face is no edge: it is infinitely far, and points beyond it wrap around."""

    name = "torus"
    wraps: Tensor  # (d,) of bool

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.register_buffer("wraps", torch.zeros(dim, dtype=torch.bool))

    @staticmethod
    def of(box: Region, wraps: list[bool]) -> "TorusRegion":
        region = TorusRegion(len(wraps))
        region.load_state_dict(box.state_dict() | {"wraps": torch.tensor(wraps)})
        region.bounded = box.bounded
        return region

    @property
    def ends(self) -> Tensor:
        low, high = super().ends
        return torch.stack([low.masked_fill(self.wraps, -FAR), high.masked_fill(self.wraps, FAR)])

    @property
    def is_closed(self) -> bool:
        return False

    def gaps(self, x: Tensor) -> Tensor:
        return super().gaps(x).masked_fill(self.wraps.repeat(2), FAR)

    @property
    def period(self) -> float:
        return 2 * float(self.half_width[0, self.wraps].min())

    def wrap(self, x: Tensor) -> Tensor:
        low, high = self.corners.where(self.wraps, 0).to(x.dtype)
        turns = ((x.detach() - low) / (high - low)).floor()
        return x - torch.where(self.wraps & ((x < low) | (x > high)), turns, 0) * (high - low)

    def confine(self, x: Tensor) -> Tensor:
        return super().confine(self.wrap(x))
