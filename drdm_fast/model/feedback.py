"""A control held as a fitted function of x, v̂ and ∇v̂ for each of a few times.

The best control depends on the solution mostly through ∇v, and often simply: it is linear in x and
∇v for a linear drift with a quadratic cost, and a step in one entry of ∇v for a switch.
"""

import torch
from torch import Tensor, nn

from .. import ops
from .base import Policy, Stored
from .timeline import Timeline

_REACH = 6.0  # standard deviations beyond which the nonlinear part is level


def inputs_of(x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
    return torch.cat([x, gradient, value, gradient.norm(dim=1, keepdim=True)], 1)


class FeedbackFit(Stored):
    """u = level + spread·s, where the index s is linear in the standardised inputs z.

    With `heights`, each control's s is replaced by a function of it and of a few `inputs`: their
    products, silu units, and s times those units, for a gain that varies with the state. Far
    from its data that function may run wild, so it keeps to the (2, m) `span`, or as far out as s.
    """

    mean: Tensor
    scale: Tensor
    level: Tensor
    spread: Tensor
    constant: Tensor
    linear: Tensor
    inputs: Tensor
    index_scales: Tensor
    weight: Tensor
    bias: Tensor
    heights: Tensor
    span: Tensor

    def index(self, z: Tensor) -> Tensor:
        return torch.addmm(self.constant, z, self.linear)

    def local(self, z: Tensor) -> Tensor:
        """(n, m, ·): what each control's nonlinear part sees."""
        index = (self.index(z) - self.index_scales[0]) * self.index_scales[1]
        return torch.cat([index[..., None], z[:, self.inputs]], 2)

    def features(self, local: Tensor) -> Tensor:
        """(m, n, ·) from the (m, n, ·) `local`: the columns that the heights weigh."""
        near = ops.clip(local, -_REACH, _REACH)
        first, second = torch.triu_indices(local.shape[2], local.shape[2], device=local.device)
        picks = torch.eye(local.shape[2]).to(local)  # A product with these is faster than indexing.
        products = (near @ picks[:, first]) * (near @ picks[:, second])
        units = nn.functional.silu(near @ self.weight + self.bias)
        gains = near[..., :1] * units
        return torch.cat([torch.ones_like(local[..., :1]), local, products, units, gains], 2)

    def _weighed(self, local: Tensor) -> Tensor:
        """(m, n): the sum of the `features` times the heights, without forming them."""
        count = local.shape[2]
        sizes = [1, count, count * (count + 1) // 2, len(self.bias), len(self.bias)]
        # A fit of format 3 has no gains.
        heights = nn.functional.pad(self.heights, (0, sum(sizes) - self.heights.shape[1]))
        constant, line, products, *of_units = heights.split(sizes, 1)
        form = heights.new_zeros(len(heights), count, count)
        first, second = torch.triu_indices(count, count, device=local.device)
        form[:, first, second] = products
        near = ops.clip(local, -_REACH, _REACH)
        units = nn.functional.silu(nn.functional.linear(near, self.weight.T, self.bias))
        level, gain = (torch.stack(of_units, 1) @ units.mT).unbind(1)
        rest = torch.addcmul(local * line[:, None], near @ form, near).sum(2)
        return torch.addcmul(constant + level + rest, near[..., 0], gain)

    def value(self, inputs: Tensor) -> Tensor:
        z = (inputs - self.mean) * self.scale
        standard = index = self.index(z)
        if len(self.heights):
            standard = self._weighed(self.local(z).transpose(0, 1).contiguous()).T
        if len(self.span):
            standard = ops.clip(standard, index.minimum(self.span[0]), index.maximum(self.span[1]))
        return torch.addcmul(self.level, self.spread, standard)


class Feedback(Timeline, Policy):
    """Linear in time between its fits, and as at the last of them from then on.

    Until it has any, it is the (1, m) `neutral_control`.
    """

    kind = FeedbackFit
    follows_gradient = True
    fitted = True
    bounds: Tensor
    neutral_control: Tensor

    @property
    def columns(self) -> int:
        return self.bounds.shape[1]

    def control(self, t: Tensor, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        if not len(self.fits):
            return self.neutral_control.repeat(len(x), 1)
        return self(ops.clip(t, high=self.times[-1].to(t.dtype)), inputs_of(x, value, gradient))
