"""Finds spikes of the data that are too thin for any sample to meet.

A function that is written in torch has such a spike where something that it computes on the way
vanishes, or where a comparison turns. Call each of those a gate. Newton's method leads to each
gate's zero. If the function is very large there, subset simulation (Au and Beck, 2001) weighs it.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import clock
from ..errors import InputError
from ..problems.traits import LOW, SMALL, Rarity
from .pilot import Pilot

_MOST_DIM = 2**14
_MOST_GATES = 24
_COMPARISONS = {"lt", "le", "gt", "ge", "less", "greater", "less_equal", "greater_equal"}
_COPIES = {"clone", "to", "view", "reshape", "unsqueeze", "squeeze", "expand", "get"}
_SEEKERS = 4  # points that are led to each gate
_NEWTON_STEPS = 4
_OVERSHOOT = 1.02  # It makes them land on either side of a comparison in turn.
_TALL = 30.0  # times the usual size of the data: a lower spike matters only if paths meet it
_SLIGHT = 1e-3  # of that size: what is left unweighed
_WALKERS, _FEW_WALKERS = 128, 32  # for each gate: up to `SMALL` dimensions, and above
_KEPT = 4  # One walker in so many goes on to the next level.
_MOST_LEVELS = 64
_MOVES = 3  # of each walker on each level
_ACCEPTED = 0.4  # the share of the moves that their length is set for
_QUANTILES = 17  # that stand for each coordinate's law

Function = Callable[[Tensor], Tensor]


class _Recorder(TorchFunctionMode):
    """Collects the gates of a call on so many points, each as (points, k)."""

    def __init__(self, points: int) -> None:
        super().__init__()
        self.points = points
        self.gates: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        name = getattr(func, "__name__", "").strip("_")
        if name in _COPIES or len(self.gates) == _MOST_GATES:
            return result
        gate = args[0] - args[1] if name in _COMPARISONS and len(args) == 2 else result
        if isinstance(gate, Tensor) and gate.requires_grad and gate.shape[:1] == (self.points,):
            self.gates += [gate.reshape(self.points, -1).clone()] if gate.numel() else []
        return result


class _Search:
    """On the law of some (n, d) points, whose coordinates are taken to be independent."""

    def __init__(self, function: Function, points: Tensor) -> None:
        self._function = function
        self._points = points
        places = torch.linspace(0, len(points) - 1, _QUANTILES).round().long()
        self._quantiles = points.sort(0).values[places]
        values, gates = self._record(points.detach().requires_grad_())
        self._usual = values.nanmedian()
        self._units = [gate.detach().std(0).reciprocal().nan_to_num(0, 0, 0) for gate in gates]
        self.range = float((values - self._usual).abs().nan_to_num(0, 0, 0).max())

    def _record(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        with torch.enable_grad(), _Recorder(len(x)) as recorder:
            values = self._function(x)
        return values.detach().double(), recorder.gates

    def _look(self, x: Tensor, numbers: list[int]) -> tuple[Tensor, Tensor]:
        """At (gates, n, d) points: how far the function is from its usual value, and how far each
        block's gate is from 0."""
        with torch.enable_grad():
            values, gates = self._record(x.flatten(0, 1))
            if len(gates) != len(self._units):
                raise InputError("its operations depend on the points")
            margins = [
                (gates[number].chunk(len(x))[block] * self._units[number]).norm(dim=1)
                for block, number in enumerate(numbers)
            ]
            heights = (values - self._usual).abs().nan_to_num(0, 1e300)
            return heights.view(x.shape[:2]), torch.stack(margins)

    def peaks(self) -> Tensor:
        """(gates,): the largest height on the way to each gate's zero."""
        numbers = list(range(len(self._units)))
        x = self._points[:_SEEKERS].repeat(len(numbers), 1, 1)
        low, high = self._quantiles[[0, -1]]
        metric = (high - low).square()
        peaks = self._usual.new_zeros(len(numbers))
        for step in range(_NEWTON_STEPS + 1 if numbers else 0):
            heights, margins = self._look(x.requires_grad_(), numbers)
            peaks = peaks.maximum(heights.amax(1))
            if step == _NEWTON_STEPS:
                break
            (slope,) = torch.autograd.grad(
                margins, x, torch.ones_like(margins), materialize_grads=True
            )
            move = metric * slope / (metric * slope.square()).sum(2, keepdim=True)
            x = (x - _OVERSHOOT * (margins[..., None] * move).nan_to_num(0, 0, 0)).clamp(low, high)
        return peaks

    def _place(self, z: Tensor) -> Tensor:
        """From standard normal numbers to points."""
        places = torch.special.ndtr(z.flatten(0, 1)) * (_QUANTILES - 1)
        below = places.long().clamp(max=_QUANTILES - 2)
        low, high = (self._quantiles.gather(0, below + k) for k in (0, 1))
        return low.lerp(high, places - below).view_as(z).requires_grad_()

    def weigh(
        self, numbers: list[int], tall: float, rarest: float, generator: torch.Generator
    ) -> tuple[float, float]:
        """The mean of the heights above `tall`, and their chance, by whichever of these gates shows
        most. Each level keeps the walkers that are nearest to the gate's zero."""
        like = self._points
        walkers = _WALKERS if like.shape[1] <= SMALL else _FEW_WALKERS

        def normal() -> Tensor:
            return torch.randn(len(numbers), walkers, like.shape[1], generator=generator).to(like)

        z = normal()
        heights, margins = self._look(self._place(z), numbers)
        mass, chance = heights.new_zeros(2, len(numbers))
        length = torch.ones_like(z[:, :1, :1])
        kept = walkers // _KEPT
        for level in range(_MOST_LEVELS):
            clock.check()
            weight = _KEPT**-level
            if weight < rarest:
                break
            margins, order = margins.sort(1)
            heights = heights.gather(1, order)
            left = heights[:, kept:]
            mass += weight * (left * (left > tall)).sum(1) / walkers
            chance += weight * (left > tall).sum(1).double() / walkers
            bound = margins[:, kept, None]
            z = z.take_along_dim(order[:, :kept, None], 1).repeat(1, _KEPT, 1)
            heights, margins = (each[:, :kept].repeat(1, _KEPT) for each in (heights, margins))
            for _ in range(_MOVES):
                moved = (1 - length.square()).sqrt() * z + length * normal()
                new_heights, new_margins = self._look(self._place(moved), numbers)
                taken = new_margins <= bound
                z = torch.where(taken[..., None], moved, z)
                heights = torch.where(taken, new_heights, heights)
                margins = torch.where(taken, new_margins, margins)
                share = taken.to(z).mean(1)[:, None, None]
                length = (length * (share / _ACCEPTED).clamp(0.3, 2)).clamp(max=1)
        return float(mass.max()), float(chance[mass.argmax()])


def _spike(pilot: Pilot, function: Function, points: Tensor) -> Rarity:
    search = _Search(function, points)
    size = float(pilot.values[0].abs().mean())
    tall = max(_TALL * size, 3 * search.range)
    peaks = search.peaks()
    numbers = (peaks > tall).nonzero()[:, 0].tolist()
    if not numbers:
        return Rarity(0.0, 0.0)
    rarest = _SLIGHT * size / float(peaks.max())
    mass, chance = search.weigh(numbers, tall, rarest, pilot.key.generator())
    return Rarity(mass / (size + mass) if mass else 0.0, chance)


def spikes(pilot: Pilot) -> tuple[Rarity, ...]:
    """The parts of the value that come from a spike of the terminal function or of the source."""
    equation = pilot.equation
    source = equation.source
    if not LOW < equation.dim <= _MOST_DIM:
        return ()
    duration = equation.horizon if equation.finite_horizon else pilot.traits.exit_time
    middle = len(pilot.x) // 2
    t = pilot.t[middle, :1]
    a = pilot.guide.argument(t, pilot.x[middle, :1])

    def gathered(x: Tensor) -> Tensor:
        times = t.expand(len(x), 1)
        return duration * source(times, x, a.expand(len(x), -1), source.forcing(times, x))

    searched: list[tuple[Function, Tensor]] = []
    if equation.finite_horizon:
        searched.append((equation.terminal, pilot.x[-1]))
    if source.reads_point and duration < torch.inf:
        searched.append((gathered, pilot.x[middle]))
    found = []
    for function, points in searched:
        # A function may refuse points that no path reaches, or have no gradient.
        with contextlib.suppress(InputError, RuntimeError):
            found.append(_spike(pilot, function, points))
    return tuple(found)
