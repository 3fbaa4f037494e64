"""Steering paths by the minimiser itself, before there is a stored control."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..paths.guide import StandIn, differentiate, is_differentiable
from ..problems.equation import Equation
from .minimiser import Minimiser
from .q_function import Later, QFunction

_NUDGE = 1e-2  # of the points' spread: the difference that gives the slope of a g in NumPy
_TURNING = 0.2  # A step before the horizon is too long if halving it changes u by this share.
_TAIL = 0.05  # For a control in the diffusion, so many of the paths on each side count as extreme.
_ROOM = 0.5  # Their controls may pass the others' range by this share of it.
_CLOSEST = 2**-14  # of the horizon: how near to it a step may begin


def terminal_of(equation: Equation, x: Tensor) -> Later:
    """The terminal function with its gradient. It is NaN beyond a pole, as a logarithm is.

    If autograd cannot pass through it, the gradient is a difference that suits points such as x.
    """
    later = _with_gradient(equation, x)
    poles = equation.singular.poles

    def defined(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        assert poles is not None
        value, gradient = later(t, y)
        return value.masked_fill(poles.reached(y), torch.nan), gradient

    return later if poles is None else defined


def _with_gradient(equation: Equation, x: Tensor) -> Later:
    if is_differentiable(equation.terminal, x) and equation.terminal.convert is None:
        return lambda t, y: differentiate(equation.terminal, y)
    nudges = (_NUDGE * (x.std(0) + _NUDGE * x.abs().mean(0)).nan_to_num(0) + 1e-30).diag()

    def by_differences(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        changes = [
            equation.terminal(equation.confine(y + nudge))
            - equation.terminal(equation.confine(y - nudge))
            for nudge in nudges
        ]
        return equation.terminal(y), torch.cat(changes, 1) / (2 * nudges.diagonal())

    return by_differences


class Ahead(NamedTuple):
    """What a control is chosen against: the value after a time h, which is known in a box."""

    h: float
    later: Later
    box: Tensor | None = None


@dataclass
class Greedy(StandIn):
    """Takes the best control against `ahead(equation, t)`, for paths that all have the same time.

    It keeps each control for `patience` of the time that it looked ahead.
    """

    ahead: Callable[[Equation, float], Ahead] = field(kw_only=True)
    patience: float = 0.0
    _minimiser: Minimiser = field(default_factory=Minimiser)
    _last: tuple[float, float, Tensor] | None = None  # from when and until when it is kept

    def control(
        self, t: Tensor, x: Tensor, gradient: Callable[..., Tensor] | None = None
    ) -> Tensor:
        now = float(t[0])
        u = super().control(t, x)
        if self._last is not None and len(self._last[2]) == len(x):
            since, until, u = self._last
            if since < now < until or now >= self.equation.horizon:
                return u
        h, later, box = self.ahead(self.equation, now)
        steers_noise = self.equation.steers_noise
        # Heun's step has a term in u², which would outrun any noise if no box stopped it.
        stencil = h * (steers_noise and box is None)
        u = self._minimiser(QFunction(self.equation, later, t, x, h, box, stencil), u)
        if steers_noise:
            # Where the value ahead is flat or bends the wrong way, a few paths would gamble all.
            low, high = u.nan_to_num(0).quantile(u.new_tensor([_TAIL, 1 - _TAIL]), 0)
            u = u.clamp(low - _ROOM * (high - low), high + _ROOM * (high - low))
        self._last = now, now + self.patience * h, u
        return u


@dataclass
class Steady(StandIn):
    """Holds the same (1 or n, m) controls at all times."""

    controls: Tensor = field(kw_only=True)

    def control(
        self, t: Tensor, x: Tensor, gradient: Callable[..., Tensor] | None = None
    ) -> Tensor:
        return self.controls.repeat(len(x) // len(self.controls), 1)


def first_guide(equation: Equation, x: Tensor, stiffness: float) -> StandIn:
    """Steers paths before any value is known.

    It takes the control that would be best if the terminal function were paid after one long step.
    That step is as long as the drift's `stiffness` allows. x are points at which the terminal
    function may be called. A route that the pilot has found comes before that.
    """
    if equation.route is not None:
        return Steady(equation, controls=equation.route)
    later = terminal_of(equation, x)
    longest = equation.horizon / max(1.0, stiffness)

    def ahead(equation: Equation, t: float) -> Ahead:
        return Ahead(max(min(longest, equation.horizon - t), _CLOSEST * longest), later)

    return Greedy(equation, ahead=ahead, patience=0.25 if stiffness < 4 else 0.75)


def closing_marks(equation: Equation, x: Tensor, h: float, ratio: float) -> list[float]:
    """Extra times near the horizon, if steps of length h would be too long there.

    Under a steep terminal function the best control changes like 1/(T − t), until its own cost
    takes over. This shows at the points x: the last control then depends on the length of the last
    step. Each time that is returned leaves `ratio` times as long to the horizon as the one before.
    """
    later = terminal_of(equation, x)
    minimiser = Minimiser()
    horizon = equation.horizon
    u = equation.neutral_control.expand(len(x), -1)
    size = 0 * equation.neutral_control[0]
    gap = h
    while gap > _CLOSEST * horizon:
        q_function = QFunction(equation, later, equation.full(len(x), horizon - gap), x, gap)
        u, longer = minimiser(q_function, u), u
        size = size.maximum(u.abs().mean(0))
        changes = (u - longer).abs().mean(0) / size
        if gap < h and not changes.nan_to_num(0, 0, 0).mean() > _TURNING:
            break
        gap /= 2
    marks: list[float] = []
    left = h / (1 - ratio) * ratio
    while gap < h / 2 and left > gap:
        marks = [*marks, horizon - left]
        left = left * ratio
    return marks
