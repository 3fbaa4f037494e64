"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of a weight matrix's gradient covariances."""

import torch
from torch import Tensor

from .... import ops

_LONGEST_SIDE = 256  # a longer side is left unrotated
MEMORY = 0.95
_REFRESH_EVERY = 20
_SETTLED, _SELDOM = 240, 60  # After so many steps the bases turn slowly, and are refreshed seldom.


class Rotation:
    """The bases of one matrix, which `ops.rotate` applies to its view of the gradient."""

    def __init__(self, grad: Tensor, mean: Tensor, square: Tensor) -> None:
        self.mean = mean
        self.square = square
        sides = [side for side in (0, 1) if 1 < grad.shape[side] <= _LONGEST_SIDE]
        self.covariance = {side: grad.new_zeros((grad.shape[side],) * 2) for side in sides}
        self.basis = {side: torch.eye(grad.shape[side], out=grad.new_empty(0)) for side in sides}
        each = [part.get(side) for side in (0, 1) for part in (self.basis, self.covariance)]
        self.parts = ops.Rotated(grad, torch.empty_like(grad), *each)

    def prepare(self, step: int) -> None:
        # The basis comes from earlier gradients, so this one's noise cannot line up with it.
        if step % (_REFRESH_EVERY if step < _SETTLED else _SELDOM) == 0 or step in (4, 8, 12):
            self._refresh()

    def _refresh(self) -> None:
        """One round of orthogonal iteration; unlike eigh, it does not make the host wait."""
        for side, basis in self.basis.items():
            covariance = self.covariance[side]
            image = covariance @ basis / covariance.trace().clamp(min=1e-30) + 1e-6 * basis
            order = (basis * image).sum(0).argsort(descending=True, stable=True)
            new = torch.linalg.qr(image[:, order]).Q
            change = new.T @ basis
            for moment, transfer in (self.mean, change), (self.square, change.square()):
                moment.copy_(moment @ transfer.T if side else transfer @ moment)
            basis.copy_(new)

    def tensors(self) -> dict[str, Tensor]:
        parts = {"covariance": self.covariance, "basis": self.basis}
        return {f"{name}{side}": x for name, part in parts.items() for side, x in part.items()}
