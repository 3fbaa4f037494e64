"""What a control is chosen by: the cost of holding it for one step, plus the value after that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..problems.discount import mean_weight
from ..problems.equation import Equation
from ..problems.traits import MOST_DENSE
from .extrapolation import Continuation

# v and ∇v at the ends of steps, from the (n, 1) times at which the steps begin and those ends.
Later = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_STOPPED = 1e-6  # An edge that keeps less of a path than this has given values there.
_MOST_COLUMNS = 64  # of a σ that reads u, since v is evaluated twice for each column


def too_large(equation: Equation) -> str:
    """Why the best control cannot be found at thousands of points and stored, or "" if it can."""
    if max(equation.dim, equation.control_dim) > MOST_DENSE:
        return f"a control problem with more than {MOST_DENSE} coordinates or controls"
    diffusion = equation.dynamics.diffusion
    if equation.steers_noise and min(equation.dim, diffusion.noise_dim) > _MOST_COLUMNS:
        return f"a control in a diffusion with more than {_MOST_COLUMNS} independent noises"
    return ""


def turning_control(equation: Equation, u: Tensor) -> Tensor:
    """The control under which Heun's step corrects the drift for its change over a step.

    That is u, unless u scales the noise. The correction would then give a gain with no risk to
    match it, which grows like u², or arises where the noise is 0 at the start of a step alone.
    """
    return equation.neutral_control.expand(len(u), -1) if equation.steers_noise else u


class Move(NamedTuple):
    """A step without noise. Taking it is worth paid + keep·v(y)."""

    y: Tensor
    paid: Tensor
    keep: Tensor | None = None


@dataclass(frozen=True)
class QFunction:
    """Q(u) = h·cost + E v(x + μh + σ√h ξ) at n points, times T/h, and negated for a maximum.

    The step is implicit: u meets v's slope where it arrives. So the best u cannot overshoot,
    however cheap the control is. Noise that u does not scale is left out: a sweep adds half of it
    before this step and half after, which is of second order in h (Strang's splitting).

    Attributes:
        t, x: where the steps begin. x may be in float64 when the run is not.
        later: None if v counts by the `tilt` alone. Q is then T times the Hamiltonian.
        box: (2, d), the corners of the box in which `later` can be trusted.
        stencil: for a step that stands for an instant, the time whose noise spans the differences
            that give v's curvature.
        tilt: (n, d), added to v's gradient.
        price: (n, m), added to Q's gradient in u.
        steepening: see `Continuation`.
        tracked: autograd follows `later`'s values in whatever they were made from.
    """

    equation: Equation
    later: Later | None
    t: Tensor
    x: Tensor
    h: float
    box: Tensor | None = None
    stencil: float = 0.0
    tilt: Tensor | None = None
    price: Tensor | None = None
    steepening: Tensor | None = None
    tracked: bool = False

    @property
    def share(self) -> float:
        """The factor that takes a change of Q to the change that it makes in v."""
        return 1.0 if self.later is None else self.h / self.equation.horizon

    def __getitem__(self, rows: Tensor) -> "QFunction":
        tilt, price = (None if part is None else part[rows] for part in (self.tilt, self.price))
        return replace(self, t=self.t[rows], x=self.x[rows], tilt=tilt, price=price)

    def with_price(self, price: Tensor) -> "QFunction":
        return replace(self, price=price)

    def _inside(self, y: Tensor) -> Tensor:
        """The nearest points at which the problem's functions may be called."""
        y = self.equation.wrap(y)
        y = y if self.box is None else ops.clip(y, self.box[0], self.box[1])
        return self.equation.confine(y.to(self.equation.dtype))

    def _reflect(self, t: Tensor, y: Tensor) -> Move:
        """What an edge that does not simply stop paths does to steps that end at y. A step that
        would cross it slides along it, and pays its data."""
        edge = self.equation.edge
        if edge is None or edge.stops:
            return Move(y, 0 * t)
        posed = y.to(t.dtype)
        inside, keep, paid = edge.overshoot(t, posed)
        return Move(y - (posed - inside), paid, keep if edge.absorbs else None)

    def move(self, u: Tensor) -> Move:
        """The step under the controls u without its noise, discounted unless it has a `stencil`."""
        y, paid, keep = self._undiscounted_move(u)
        if (discount := self.equation.discount) is None or self.stencil:
            return Move(y, paid, keep)
        ends = self._inside(y)[None] if discount.reads_point else y[None]
        z = discount.over(self.t, self.x.to(self.t.dtype), self.h, ends)[0].to(y.dtype)
        return Move(y, paid * mean_weight(z), (-z).exp() * (1 if keep is None else keep))

    def _undiscounted_move(self, u: Tensor) -> Move:
        """The step by Heun's method and the trapezoid rule, or with a `stencil` by Euler's."""
        equation = self.equation
        t = self.t
        y = self.x
        h = self.h
        dynamics = equation.dynamics
        source = equation.source
        x = y.to(t.dtype)
        middle = t + h / 2
        if (drift := dynamics.drift(middle, x, u)) is not None:
            y = y.add(drift, alpha=h)
            if dynamics.drift_reads_point and not self.stencil:
                held = turning_control(equation, u)
                before = drift if held is u else dynamics.drift(middle, x, held)
                y = y.add(dynamics.drift(middle, self._inside(y), held) - before, alpha=h / 2)  # type: ignore[operator]
        if self.stencil or not source.reads_point:
            paid = -h * source(middle, x, u, None)
        else:
            paid = (source(t, x, u, None) + source(t + h, self._inside(y), u, None)) * (-h / 2)
        if self.tilt is not None and drift is not None:
            paid = paid + h * (self.tilt * drift).sum(1, keepdim=True)
        if (edge := equation.edge) is None or self.later is None or equation.steers_noise:
            return Move(y, paid)
        if not edge.stops or self.stencil:
            y, flux, kept = self._reflect(t, y)
            return Move(y, paid + flux, kept)
        before, after = (edge.region.distance(z.to(t.dtype)) for z in (x, y))
        keep = after >= 0
        before = ops.clip(before, low=0)
        share = torch.where(keep, 1, before / torch.where(keep, 1, before - after))
        y = self.x.lerp(y, share.to(y.dtype))
        data = (0 * t + edge.at(t + share * h, y.to(t.dtype)[None])).view_as(t)
        return Move(y, share * paid + ~keep * data, keep)

    def _value(self, t: Tensor, y: Tensor, tame: bool) -> Tensor:
        """v at any points y, also outside the box. Autograd finds ∇v as its gradient in y."""
        equation = self.equation
        edge = self.equation.edge
        box = self.box
        with torch.no_grad():
            z = y.nan_to_num(0, 0, 0)
            z = z if box is None else z.clamp(box[0], box[1])
            if edge is not None and edge.has_values:
                z = equation.confine(z.to(t.dtype)).to(z.dtype)
        with torch.set_grad_enabled(self.tracked):
            assert self.later is not None
            value, gradient = self.later(t, z.detach())
            if equation.singular.ruin is not None and not tame:
                value = value.masked_fill(equation.singular.ruin.reached(y), torch.nan)
        if box is None:
            return value + (gradient * (y - z)).sum(1, keepdim=True)
        return value + Continuation(equation, box, self.steepening).change(gradient, z, y - z, tame)

    def _mean(self, centre: Tensor, u: Tensor, tame: bool) -> Tensor:
        """E v, by Gauss and Hermite's three points along each of σ's columns."""
        t = self.t
        stencil = self.stencil or self.h
        diffusion = self.equation.dynamics.diffusion
        moves = diffusion.columns(t + self.h / 2, self.x.to(t.dtype), u, centre.dtype)
        moves, t = (3 * stencil) ** 0.5 * moves, t.repeat(1 + 2 * len(moves), 1)
        ends = torch.cat([centre[None], centre + moves, centre - moves])
        y, flux, keep = self._reflect(t, ends.flatten(0, 1))
        if keep is not None:
            # Beyond a face with given values, v goes on along its slope. If it stayed at those
            # values, a loss would be capped, and a control would gamble on that.
            stopped = keep < _STOPPED
            outside = self.equation.wrap(ends.flatten(0, 1))
            y = torch.where(stopped, outside, y)
            flux = flux.masked_fill(stopped, 0)
            keep = keep.masked_fill(stopped, 1)
        values = self._value(t, y, tame)
        values = (flux + (values if keep is None else keep * values)).view(len(ends), -1, 1)
        return values[0] + (values[1:] - values[0]).sum(0) * (self.h / (6 * stencil))

    def value(self, u: Tensor, tame: bool = False) -> Tensor:
        """h·cost + E v, which is NaN for a step into ruin.

        If it is `tame`, such a step counts too, and v is never better beyond the box than on it.
        """
        y, paid, keep = self.move(u)
        if self.later is None:
            return paid
        steers_noise = self.equation.steers_noise
        value = self._mean(y, u, tame) if steers_noise else self._value(self.t, y, tame)
        return paid + (value if keep is None else keep * value)

    def __call__(self, u: Tensor) -> Tensor:
        value = self.value(u) * (self.equation.sense * self.equation.horizon / self.h)
        return value if self.price is None else value + (self.price * u).sum(1, keepdim=True)
