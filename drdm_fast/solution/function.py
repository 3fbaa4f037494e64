"""The value as the user means it, made from the model and the problem's own data."""

import functools

import torch
from torch import Tensor, nn

from .. import ops
from ..errors import DeviceError, InputError
from ..model.model import Model
from ..paths.guide import through
from ..problems.conditions.exercise import SAME_TIME, is_on
from ..problems.domains import Region
from ..problems.equation import Equation
from .arguments import concrete, is_transformed

_EVE = 3 * SAME_TIME  # of the horizon: so long before a date, a time no longer counts as that date


class ValueFunction:
    def __init__(self, model: Model, equation: Equation | None) -> None:
        self.model = model
        self.equation = equation

    def problem_for(self, purpose: str) -> Equation:
        if self.equation is None:
            raise InputError(
                f"{purpose} needs the problem's own functions, which a run folder does not hold:"
                " use load(folder, problem=...), or --problem FILE.py:NAME"
            )
        return self.equation

    def held(self, t: Tensor, x: Tensor) -> Tensor:
        """What the model gives. With early exercise, it is the value of holding on."""
        value = self.model.value(t, self.wrap(x))
        value = value + self.model.shift(t, value)
        return value.exp() if self.model.blueprint.logarithmic else value

    def continued(self, t: Tensor, x: Tensor) -> Tensor:
        """The same before any events at t, and with the data where they give the value exactly."""
        x = self.wrap(x)
        model = self.model
        blueprint = self.model.blueprint
        value = self.held(t, x)
        for time in self._event_times(t):
            equation = self.problem_for("the value at the time of an event")
            date = equation.date_on(time)
            due = (t - time).abs() <= SAME_TIME * blueprint.horizon
            assert date is not None
            on_date = ops.with_derivatives(torch.full_like(t, time), of=t)
            if time > 0:  # The value is that just before the events, and so is its change in t.
                after = functools.partial(self.held, on_date.detach())
                eve = on_date - _EVE * blueprint.horizon
                before = self._with_time_derivative(through(equation, date, after, x)[0], eve, x)
            else:
                before = through(equation, date, functools.partial(self.held, on_date), x)[0]
            value = torch.where(due, before, value)
        if blueprint.finite_horizon and (concrete(t) >= blueprint.horizon).any():
            purpose = f"the value at t = {'0' if blueprint.forward else 'horizon'}"
            terminal = self.problem_for(purpose).terminal
            value = torch.where(
                t >= blueprint.horizon, self._with_time_derivative(terminal(x), t, x), value
            )
        region = self.region
        if region is None or model.hard_boundary or blueprint.flux or is_transformed(t, x):
            return value
        (rows,) = (region.distance(x.detach())[:, 0] <= 0).nonzero().T
        if not len(rows):
            return value
        # The data fix the value on the edge, and the model still gives its derivatives.
        data = model.lift(t[rows], region.confine(x[rows].detach())).expand(len(rows), 1)
        return value.index_put((rows,), ops.with_derivatives(data, of=value[rows]))

    def is_stopped(self, x: Tensor) -> Tensor:
        """(n,): the points past the edge, if the start has such. The data give v there."""
        if self.region is None or not self.model.blueprint.start_is_cut:
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return self.region.outside(x.detach())

    def is_beyond(self, t: Tensor, x: Tensor) -> Tensor:
        """(n,): the points at which neither the model nor the problem's data give v."""
        blueprint = self.model.blueprint
        t = t.detach()
        y = self.wrap(x.detach())
        for time in self._event_times(t) if self.equation is not None else ():
            due = (t - time).abs() <= SAME_TIME * blueprint.horizon
            y = torch.where(due, self.problem_for("an event").after_events(time, y), y)
        beyond = self.model.is_beyond(t, y) & ~self.is_stopped(x)
        return beyond & (t[:, 0] < blueprint.horizon) if blueprint.finite_horizon else beyond

    def _with_time_derivative(self, data: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """Values that the problem gives for one time, with the model's derivatives in t."""
        if not (t.requires_grad or is_transformed(t)):
            return data
        return data + (self.held(t, x) - self.held(t.detach(), x))

    def _event_times(self, t: Tensor) -> list[float]:
        """Those that are among the times."""
        if not self.model.blueprint.events:
            return []
        times = self.model.event_times
        asked = concrete(t).unique()
        if not len(asked):
            return []
        due = is_on(asked, times[:, None], self.model.blueprint.horizon)[:, 0]
        return [float(time) for time in times[due]]  # Under torch.func, tolist may fail.

    def wrap(self, x: Tensor) -> Tensor:
        return self.model.region.wrap(x) if self.model.blueprint.domain else x

    @property
    def region(self) -> Region | None:
        if self.equation is not None:
            return self.equation.region
        return (
            self.model.region if self.model.blueprint.domain and self.model.region.stored else None
        )

    def offer(self, t: Tensor, x: Tensor) -> Tensor | None:
        """The payoff of exercising, or None if it cannot be had at any of these times."""
        blueprint = self.model.blueprint
        if not blueprint.exercise:
            return None
        if blueprint.dates and self.equation is None:
            asked = concrete(t).reshape(-1, 1)
            if not is_on(self.model.exercise_dates, asked, blueprint.horizon).any():
                return None
        exercise = self.problem_for("the value at a time of exercise").exercise
        assert exercise is not None
        return exercise.offer(t, self.wrap(x))

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        cut = self.region is not None and self.model.blueprint.start_is_cut
        inside = self.region.held_inside(x) if self.region is not None and cut else x
        value = self.continued(t, inside)
        offer = self.offer(t, inside)
        value = value if offer is None else ops.larger(value, offer)
        return (
            torch.where(self.is_stopped(x)[:, None], self.model.lift(t, x), value) if cut else value
        )

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.func.grad(lambda y: self(t, y).sum())(x)

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        def gradient(t: Tensor, x: Tensor) -> Tensor:
            return torch.func.grad(lambda y: self.model.approximation(t, y).sum())(x)

        return self.model.control(t, self.wrap(x), gradient)


class ValueModule(nn.Module):
    """v̂ in plain PyTorch, with no branches on the data. It is NaN where it was not solved."""

    def __init__(self, function: ValueFunction) -> None:
        super().__init__()
        self.model = function.model
        self._function = function
        if self.model.blueprint.exercise:
            function.problem_for("a module with early exercise")

    def on_cpu_if_possible(self) -> "ValueModule":
        """Move it to the CPU, unless a payoff or edge data that it calls work on a GPU only."""
        like = self.model.approximation.scale
        if like.is_cpu:
            return self
        point = self.model.reach.mean[:1].cpu()
        try:
            self.cpu()(point)
        except DeviceError:
            self.to(like.device)
        return self

    def forward(self, t: Tensor, x: Tensor | None = None) -> Tensor:
        t, x = (torch.zeros_like(t[:, :1]), t) if x is None else (t, x)
        device = self.model.approximation.scale.device
        if x.device != device:
            return self(torch.as_tensor(t).to(device), x.to(device)).to(x.device)
        t = torch.zeros_like(x[:, :1]) + (t.reshape(-1, 1) if isinstance(t, Tensor) else t)
        t = 0 * t if self.model.blueprint.infinite_horizon else self.model.blueprint.users_time(t)
        with ops.use_backend("reference"):
            value = self._function.held(t, x)
            offer = self._function.offer(t, x)
        value = (value if offer is None else ops.larger(value, offer))[:, 0]
        if self.model.blueprint.as_trained:
            return value
        beyond = self.model.is_beyond(t.detach(), self._function.wrap(x.detach()))
        return value.masked_fill(beyond, torch.nan)
