"""The steps of a system's members together, and samples of their errors along paths.

In a step the members exchange through their sources for half of its length, each moves by its own
dynamics, and they exchange again (Strang's splitting). The exchange is solved at each point by
itself, so it may be far faster than the step. Members with the same dynamics share their move.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import clock, ops
from ..problems.equation import Equation
from ..problems.members import Partners
from .exchange import exchange, propagators
from .grid import Grid
from .stepper import Point, Stepper

FAST = 10.0  # the horizon times the rate of exchange, from which members cannot be solved in turn
_LINEAR = 1e-4  # of each member's size: the most by which an exchange that counts as linear may err
_CHOICES = 2**22  # steps of a key, after which come the numbers that choose each path's dynamics

Values = Callable[[Tensor], Tensor]  # from (n, d) points to the (n, m) values of the members


def takes_joint_steps(equation: Equation) -> bool:
    """Whether nothing but its source and its discount acts on a member between its moves."""
    parts = equation.edge, equation.exercise, equation.jumps, equation.easing
    plain = all(part is None for part in parts) and not equation.event_times
    return plain and equation.finite_horizon and not (equation.steered or equation.layered)


def _sizes(v: Tensor) -> Tensor:
    """(m,): of each member. One that is still 0 counts as small beside the others."""
    sizes = v.detach().abs().nanmean(0)
    return sizes.where(sizes > 0, _LINEAR * sizes.max().where(sizes.any(), 1))


def _noise_of(stepper: Stepper) -> int:
    return stepper.equation.dynamics.diffusion.noise_dim


def times_columns(matrices: Tensor, v: Tensor) -> Tensor:
    """(n or 1, m, m) times (n, m)."""
    return (matrices.to(v) * v[:, None]).sum(2)


class Exchanged(NamedTuple):
    """(n, m) values after an exchange, and their (n or 1, m, m) derivatives in those before it."""

    values: Tensor
    gains: Tensor


class Arrival(NamedTuple):
    """The n ends of one kind's moves under the key's own noise, and the later values there."""

    x: Tensor
    values: Tensor
    gains: Tensor  # of the exchange that follows the move


@dataclass
class Joint:
    """
    Attributes:
        members: by their numbers in the system.
        partners: what their sources are given.
        kinds: the members' places in `members`, grouped by their dynamics.
        steppers: one for each kind.
        exchanges: the horizon times the fastest rate at which the sources change a value.
    """

    members: dict[int, Equation]
    partners: Partners
    kinds: list[list[int]]
    steppers: list[Stepper]
    exchanges: float

    @property
    def is_fast(self) -> bool:
        return self.exchanges > FAST

    @property
    def cost(self) -> int:
        """Of a step, in those of one member alone."""
        return len(self.members) * len(self.kinds)

    def terminal(self, x: Tensor) -> Tensor:
        return torch.cat([member.terminal(x) for member in self.members.values()], 1)

    def held(self, time: float, x: Tensor) -> Tensor:
        t = torch.full_like(x[:, :1], time)
        return torch.cat([self.partners.fields[k](t, x).to(x) for k in self.members], 1)

    def _sinks(self, time: float, x: Tensor, v: Tensor) -> Tensor:
        """(n, m): the rates at which the sources and the discounts lower these values."""
        t = torch.full_like(x[:, :1], time)
        columns = dict(zip(self.members, v.to(x).split(1, 1), strict=True))
        sinks = []
        with self.partners.holding({k: lambda t, x, v=v: v for k, v in columns.items()}):  # type: ignore[misc]
            for member, own in zip(self.members.values(), columns.values(), strict=True):
                f = member.source(t, x, own, member.source.forcing(t, x))
                sinks.append(f + own * (member.discount.rate(t, x) if member.discount else 0))
        return torch.cat(sinks, 1).double()

    def _linearised(self, time: float, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The sinks, which autograd follows in x, and their (n, m, m) derivatives in v."""
        with torch.enable_grad():
            v = v.detach().requires_grad_()
            sinks = self._sinks(time, x, v)
            rows = [torch.autograd.grad(f.sum(), v, retain_graph=True)[0] for f in sinks.T]
        return sinks, torch.stack(rows, 1).nan_to_num(0, 0, 0)

    def _exchanged(self, time: float, x: Tensor, v: Tensor, h: float) -> Exchanged:
        """Over a time h. Autograd follows the values in x and in v, to first order."""
        before = v.detach().double()
        sizes = _sizes(before)
        sinks, slopes = self._linearised(time, x, before)
        with torch.no_grad():
            if linear := slopes.equal(slopes[:1].expand_as(slopes)):
                gains, lasting = propagators(slopes[:1], sizes, h)
                change = -times_columns(lasting, sinks)
                after = before + change
                bend = self._sinks(time, x, after) - sinks - times_columns(slopes, change)
                error = times_columns(lasting, bend).abs().mean(0)
                linear = bool((error <= _LINEAR * _sizes(after)).all())
            if not linear:
                after = exchange(
                    lambda w: self._sinks(time, x.repeat(len(w), 1), w.flatten(0, 1)).view_as(w),
                    before,
                    h,
                )
        if not linear or x.requires_grad:  # A fast exchange spends nearly all of h where it ends.
            sinks, slopes = self._linearised(time, x, after)
        if not linear:
            gains, lasting = propagators(slopes, _sizes(after), h)
        if x.requires_grad:
            after = after + times_columns(gains, v - v.detach())
            after = after - times_columns(lasting, sinks - sinks.detach())
        return Exchanged(after.to(v.dtype), gains.to(v.dtype))

    def step(
        self, later: Values, time: float, h: float, x: Tensor, xi: Tensor
    ) -> tuple[Exchanged, list[Arrival]]:
        """Samples of all values at x, from the moves under ±ξ, and where each kind arrived."""
        n = len(x)
        t = torch.full_like(x[:, :1], time)
        ends = torch.stack(
            [
                each.with_step(h).advance(Point(t, x), xi[:, : _noise_of(each)])
                for each in self.steppers
            ]
        )
        y = ends.flatten(0, 2)
        values = later(y)
        arrived, gains = self._exchanged(time + 0.75 * h, y, values, h / 2)
        means = arrived.view(*ends.shape[:3], -1).mean(1)
        moved = (means * self.owned(x)[:, None]).sum(0)
        firsts = (slice(2 * kind * n, (2 * kind + 1) * n) for kind in range(len(ends)))
        arrivals = [Arrival(y[k], values[k], gains[k if len(gains) > 1 else ...]) for k in firsts]
        return self._exchanged(time + 0.25 * h, x, moved, h / 2), arrivals

    def owned(self, like: Tensor) -> Tensor:
        """(kinds, m): 1 where a member is of a kind."""
        return like.new_tensor(
            [[k in kind for k in range(len(self.members))] for kind in self.kinds]
        )

    def noise(self, x: Tensor, key: ops.Key) -> Tensor:
        """Enough for every kind."""
        return ops.noise(x, max(map(_noise_of, self.steppers)), key)

    def values(self, member: int, grid: Grid, x: Tensor, key: ops.Key, alike: int) -> Tensor:
        """(n,): samples of the member's value: what the partners hold, plus their residuals.

        A path carries a weight for each member's residuals, which the exchanges mix. Where kinds
        differ it follows one, which it draws anew in each step by their weights. Each run of so
        many paths that are `alike` shares its random numbers.
        """
        times = grid.times.flatten().tolist()
        owned = self.owned(x)
        rows = torch.arange(len(x), device=x.device)
        here = self.held(times[0], x)
        weights = x.new_tensor([k == member for k in self.members]).expand_as(here)
        total = (weights * here).sum(1).double()
        for n, h in enumerate(grid.lengths):
            clock.check()
            own = key._replace(first_step=key.first_step + n)
            xi = self.noise(x[::alike], own).repeat_interleave(alike, 0)
            later = self.terminal if n + 1 == len(grid) else partial(self.held, times[n + 1])
            (values, gains), arrivals = self.step(later, times[n], h, x, xi)
            total += (weights * (values - here)).sum(1)
            weights = times_columns(gains.mT, weights)
            if len(arrivals) == 1:
                x, here, gains = arrivals[0]
            else:
                chances = (weights.abs() * _sizes(values)) @ owned.T + 1e-30
                chances /= chances.sum(1, keepdim=True)
                draw = ops.noise(x[::alike], 1, own._replace(first_step=own.first_step + _CHOICES))
                share = torch.special.ndtr(draw).repeat_interleave(alike, 0)
                kinds = (chances.cumsum(1)[:, :-1] < share).sum(1)
                weights = weights * owned[kinds] / chances[rows, kinds, None]
                x, here, gains = (
                    torch.stack(parts).expand(-1, len(x), *parts[0].shape[1:])[kinds, rows]
                    for parts in zip(*arrivals, strict=True)
                )
            weights = times_columns(gains.mT, weights)
        return total.to(x)


class Membership(NamedTuple):
    """What a member that was solved with others knows of them."""

    joint: Joint
    number: int
