"""Adam, RMSProp and SOAP on one flat buffer.

torch.optim has no SOAP, and cannot clip or skip a step without the host waiting for the device.
The flat gradient is also what the ranks reduce in buckets.
"""

import abc
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .... import ops
from ....distributed import World
from ..architecture.layers import Perceptron
from ..settings import Settings
from .soap import MEMORY, Rotation

_MOMENTUM = 0.9
_MEMORY = 0.99
_EPSILON = 1e-12


class Updater(abc.ABC):
    """What every optimiser does with a module's gradient: sum it over the ranks, and clip it.

    Attributes:
        latest_norm: of the last step's gradient, before it was clipped.
        healthy: every gradient so far has been finite.
        prepares_itself: otherwise, its owner calls `prepare` before each step.
    """

    def __init__(
        self, module: nn.Module, rate: float, config: Settings, world: World, clipped: bool = True
    ) -> None:
        self.rate = rate
        self.config = config
        self.world = world
        self.clip = config.clip * clipped
        self.parameters = [p for p in module.parameters() if p.requires_grad and p.numel()]
        self.grad = self.parameters[0].new_zeros(sum(p.numel() for p in self.parameters))
        self.grads = self.views(self.grad)
        for parameter, grad in zip(self.parameters, self.grads, strict=True):
            parameter.grad = grad
        self.latest_norm = self.grad.new_zeros(())
        self.norm = self.grad.new_zeros(())  # the running mean of the gradient's norm
        self.healthy = self.grad.new_ones((), dtype=torch.bool)
        self.steps = 0
        self.prepares_itself = True
        self._norm_share = self.grad.new_zeros(())  # of the latest, in the running mean

    def views(self, flat: Tensor) -> list[Tensor]:
        """Each parameter's part of a flat buffer."""
        parts = flat.split([p.numel() for p in self.parameters])
        return [part.view(p.shape) for part, p in zip(parts, self.parameters, strict=True)]

    def accumulate(self, output: Tensor, cotangent: Tensor | None = None) -> None:
        """`output.backward(cotangent)` for a cleared gradient, with one copy for all weights."""
        # Handing autograd a gradient makes it import SymPy, which takes most of a second.
        loss = output if cotangent is None else (output * cotangent.detach()).sum()
        self.hold(torch.autograd.grad(loss, self.parameters, materialize_grads=True))

    def hold(self, grads: Sequence[Tensor]) -> None:
        """Take these as the gradients of the parameters."""
        torch._foreach_copy_(self.grads, list(grads))

    @torch.no_grad()
    def prepare(self, factor: float, ascend: bool) -> None:
        """The part of a step that depends on its number or its rate. What remains is the same every
        time, so it can be part of a CUDA graph."""
        self.steps += 1
        self._norm_share.fill_(max(0.05, 1 / self.steps))
        self._set_rate(factor, ascend)

    @torch.no_grad()
    def step(self, factor: float, ascend: bool = False) -> None:
        """Apply and clear the gradient, at `factor` times the rate. A non-finite one is not
        applied, nor is any after it."""
        if self.prepares_itself:
            self.prepare(factor, ascend)
        self.world.sum_buckets(self.grad)
        self._update(self._clip_factor())

    @abc.abstractmethod
    def _set_rate(self, factor: float, ascend: bool) -> None:
        """Take note of how far the next step goes, and which way."""

    @abc.abstractmethod
    def _update(self, gain: Tensor) -> None:
        """Step along `gain` times the gradient, and clear it."""

    def _clip_factor(self) -> Tensor:
        """Take note of the gradient's norm, and return the factor that clips it."""
        limit = norm = self.latest_norm = self.grad.dot(self.grad).sqrt()
        self.healthy &= norm.isfinite()
        if self.clip:
            limit = torch.where(self.norm > 0, norm.minimum(self.clip * self.norm), norm)
        self.norm.lerp_(limit, self._norm_share)
        return limit / norm.clamp(min=1e-30)

    def _tensors(self) -> dict[str, Tensor]:
        return {"norm": self.norm}

    def state_dict(self) -> dict[str, Tensor]:
        return {"steps": torch.tensor(self.steps), **self._tensors()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.steps = int(state["steps"])
        for name, tensor in self._tensors().items():
            tensor.copy_(state[name])


class Optimizer(Updater):
    """The one that `config.optimizer` names. The weights move into a flat buffer too."""

    def __init__(
        self, module: nn.Module, rate: float, config: Settings, world: World, clipped: bool = True
    ) -> None:
        super().__init__(module, rate, config, world, clipped)
        self.flat = torch.cat([p.detach().flatten() for p in self.parameters])
        self.mean = torch.zeros_like(self.flat)
        self.square = torch.zeros_like(self.flat)
        share, epsilon = (1, 1e-8) if config.optimizer == "rmsprop" else (1 - _MOMENTUM, _EPSILON)
        self.constants = self.flat.new_tensor([share, 1 - _MEMORY, epsilon])
        self.rotations: list[Rotation] = []
        buffers = map(self.views, (self.flat, self.grad, self.mean, self.square))
        for p, data, grad, mean, square in zip(self.parameters, *buffers, strict=True):
            p.data = data
            if config.optimizer == "soap" and p.ndim == 2:
                self.rotations.append(Rotation(grad, mean, square))
        # Decay removes the network's dependence on features that the data gives it no use for.
        layers = (m for m in module.modules() if isinstance(m, Perceptron) and config.weight_decay)
        self.decayed = [(layer.weights[0].data, layer.decay) for layer in layers]
        self._rate = self.flat.new_zeros(())  # of the next step, with its sign
        self._decay = self.flat.new_zeros(())

    def _set_rate(self, factor: float, ascend: bool) -> None:
        rate = self.rate * factor * (1 if ascend else -1)
        if self.config.optimizer != "rmsprop":
            rate *= (1 - _MEMORY**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        self._rate.fill_(rate)
        if self.decayed:
            self._decay.fill_(min(1, self.config.weight_decay * self.rate * factor))
        for rotation in self.rotations:
            rotation.prepare(self.steps)

    def _update(self, gain: Tensor) -> None:
        grad = self.grad
        rate = self._rate * self.healthy
        if self.rotations:
            grad.mul_(gain)
            matrices = [rotation.parts for rotation in self.rotations]
            ops.rotate(matrices, False, MEMORY)
            update = ops.adam_direction(grad, self.mean, self.square, self.constants)
            ops.rotate(matrices, True, MEMORY)
            self.flat.addcmul_(update.nan_to_num_(0, 0, 0), rate)
            grad.zero_()
        else:
            factors = torch.stack([gain, rate])
            ops.adam_step(grad, self.mean, self.square, self.constants, self.flat, factors)
        for weight, share in self.decayed:
            weight.addcmul_(weight, share * (self._decay * self.healthy), value=-1)

    def _tensors(self) -> dict[str, Tensor]:
        tensors = {"square": self.square, **super()._tensors()}
        if self.config.optimizer != "rmsprop":  # Its mean is the latest gradient alone.
            tensors["mean"] = self.mean
        for index, rotation in enumerate(self.rotations):
            tensors |= {f"{index}.{name}": tensor for name, tensor in rotation.tensors().items()}
        return tensors
