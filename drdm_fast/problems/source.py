"""The right-hand side f(t, x, a) + F(t, x, v, σᵀ∇v). A running cost is −f."""

import copy
from typing import Any

import torch
from torch import Tensor

from .callbacks import Binder, Callback
from .definitions import SplitSource
from .dynamics import Diffusion


class Source:
    def __init__(
        self, name: str, source: Any, gradient: Any, sign: int, diffusion: Diffusion, binder: Binder
    ) -> None:
        self._sign = sign
        self._diffusion = diffusion
        self._forcing = None
        if isinstance(source, SplitSource):
            self._forcing = binder.bind(f"{name}'s forcing", source.forcing, "tx")
            source = source.reaction
        self._reaction = None if source is None else binder.bind(name, source, "txa")
        self._gradient = None
        if gradient is not None:
            self._gradient = binder.bind("gradient_source", gradient, "txaz")
        self.callbacks = [c for c in (self._reaction, self._gradient) if c is not None]
        self.needs_gradient = gradient is not None

    @property
    def reads_argument(self) -> bool:
        return any(callback.reads_argument for callback in self.callbacks)

    @property
    def reads_time(self) -> bool:
        parts = filter(None, [*self.callbacks, self._forcing])
        return any("t" not in callback.unread for callback in parts)

    @property
    def reads_point(self) -> bool:
        parts = filter(None, [*self.callbacks, self._forcing])
        return any("x" not in callback.unread for callback in parts)

    @property
    def is_absent(self) -> bool:
        """Whether f is 0, apart from any gradient source."""
        return self._reaction is None and self._forcing is None

    @property
    def reaction_reads_argument(self) -> bool:
        return self._reaction is not None and self._reaction.reads_argument

    @property
    def gradient_reads_argument(self) -> bool:
        return self._gradient is not None and self._gradient.reads_argument

    def without_gradient(self) -> "Source":
        plain = copy.copy(self)
        plain.needs_gradient = False
        return plain

    def with_reaction(self, reaction: Callback | None) -> "Source":
        """A copy whose f is this function of (t, x, a), beside any gradient source."""
        changed = copy.copy(self)
        changed._reaction = reaction
        changed._forcing = None
        changed._sign = 1
        changed.callbacks = [c for c in (reaction, self._gradient) if c is not None]
        return changed

    def forcing(self, t: Tensor, x: Tensor) -> Tensor | None:
        """The part of f that does not depend on a, if the problem has set one apart."""
        return None if self._forcing is None else self._forcing(t, x)

    def __call__(self, t: Tensor, x: Tensor, a: Tensor, forcing: Tensor | None) -> Tensor:
        """f, given `self.forcing(t, x)`."""
        f = torch.zeros_like(t) if self._reaction is None else self._reaction(t, x, a)
        f = f if forcing is None else f + forcing
        return f if self._sign > 0 else -f

    def gradient_term(self, t: Tensor, x: Tensor, v: Tensor, p: Tensor) -> Tensor:
        """F at ∇v = p."""
        assert self._gradient is not None
        return self._gradient(t, x, v, self._diffusion.transposed(t, x, v, p))

    def linearise_in_gradient(
        self, t: Tensor, x: Tensor, v: Tensor, p: Tensor
    ) -> tuple[Tensor, Tensor]:
        """F at ∇v = p, and the extra drift b = −∂F/∂p.

        Adding b·∇v to both sides leaves the equation as it is. With this b, paths go where the
        solution's values come from, and an error in ∇v̂ cancels to first order.
        """
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            p = p if p.requires_grad else p.detach().requires_grad_()
            term = self.gradient_term(t, x, v, p)
            if not term.requires_grad:
                return term, torch.zeros_like(p)
            (rate,) = torch.autograd.grad(
                term.sum(), p, retain_graph=differentiable, materialize_grads=True
            )
        return term if differentiable else term.detach(), rate.nan_to_num(0, 0, 0).neg_()
