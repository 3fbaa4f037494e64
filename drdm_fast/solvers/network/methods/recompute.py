"""Many probes of one batch, in memory that does not grow with their number times d."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from .... import ops
from ....paths.stepper import Point, Stepper
from ....problems.conditions import Landing

_KEPT_ENTRIES = 2**24  # what all probes together may hold for the backward pass


def lean_residuals(
    stepper: Stepper, point: Point, keys: Sequence[ops.Key], final: Tensor | bool
) -> list[Tensor]:
    """r for each key. The backward pass computes again what is too large to keep.

    Often the perturbed points are all that is large, and drawing them again is enough. The first
    probe shows whether that is so. If not, the others are recomputed whole.
    """
    backend = ops.current_backend(point.x)

    def advance(key: ops.Key, point: Point) -> Tensor:
        with ops.use_backend(backend):  # A GPU's backward pass runs on another thread.
            return stepper.advance(point, key)

    def whole(key: ops.Key, *fields: Any) -> Tensor:
        with ops.use_backend(backend):
            return stepper.step(Point(*fields), key, final)

    def redrawn(key: ops.Key) -> tuple[Tensor, int]:
        saver = _Saver(lambda: advance(key, point))
        with saved_tensors_hooks(saver.pack, lambda recall: recall()):
            saver.points = advance(key, point)
            residual = stepper.arrive(point, Landing(saver.points), final)
        saver.points = None  # The graph holds on to the saver.
        return residual, saver.kept

    first, kept = redrawn(keys[0])
    if kept * len(keys) <= _KEPT_ENTRIES:
        return [first, *(redrawn(key)[0] for key in keys[1:])]
    options: dict[str, Any] = {"use_reentrant": False, "preserve_rng_state": False}
    # An early stop is an exception, which inside a callback would be reported as the user's.
    with set_checkpoint_early_stop(False):
        return [first, *(checkpoint(whole, key, *point, **options) for key in keys[1:])]


class _Saver:
    """Saves views of `points` as a way to draw them again, and counts the entries of the rest."""

    def __init__(self, draw: Callable[[], Tensor]) -> None:
        self.draw = draw
        self.points: Tensor | None = None
        self.kept = 0

    def pack(self, tensor: Tensor) -> Callable[[], Tensor]:
        if self.points is not None and tensor.untyped_storage() is self.points.untyped_storage():
            layout = tensor.shape, tensor.stride(), tensor.storage_offset()
            return lambda: self.draw().as_strided(*layout)
        if not isinstance(tensor, torch.nn.Parameter):
            self.kept += tensor.numel()
        detached = tensor.detach()  # An output that held itself would never be freed.
        return lambda: detached
