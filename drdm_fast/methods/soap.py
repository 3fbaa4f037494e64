"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of a weight matrix's gradient covariances."""

import torch
from torch import Tensor

_LONGEST_SIDE = 256  # a longer side is left unrotated
_MEMORY, _REFRESH_EVERY = 0.95, 20


class Rotation:
    """Rotates one matrix's views of the optimiser's buffers, in place."""

    def __init__(self, grad: Tensor, mean: Tensor, square: Tensor) -> None:
        self.grad, self.mean, self.square = grad, mean, square
        sides = [side for side in (0, 1) if 1 < grad.shape[side] <= _LONGEST_SIDE]
        self.covariance = {side: grad.new_zeros((grad.shape[side],) * 2) for side in sides}
        self.basis = {side: torch.eye(grad.shape[side], out=grad.new_empty(0)) for side in sides}

    def _apply(self, matrix: Tensor, back: bool) -> None:
        result = matrix
        for side, basis in self.basis.items():
            basis = basis.T if back else basis
            result = result @ basis if side else basis.T @ result
        matrix.copy_(result)

    def rotate_gradient(self, step: int) -> None:
        # The basis comes from earlier gradients, so this one's noise cannot line up with it.
        if step % _REFRESH_EVERY == 0 or step in (4, 8, 12):
            self._refresh()
        for side, covariance in self.covariance.items():
            grad = self.grad.T if side else self.grad
            covariance.addmm_(grad, grad.T, beta=_MEMORY, alpha=1 - _MEMORY)
        self._apply(self.grad, back=False)

    def rotate_update_back(self) -> None:
        self._apply(self.grad, back=True)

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
