"""One step of the random difference, which is also one step of a path."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..networks.model import Model
from ..problems.equation import Equation
from ..settings.config import Config


class Point(NamedTuple):
    """Points with the model's value v, the argument a (v or u) of the coefficients, and f."""

    t: Tensor
    x: Tensor
    v: Tensor
    a: Tensor
    f: Tensor
    forcing: Tensor | None
    slope: Tensor | None = None  # ∇v̂, where there is a gradient source
    push: Tensor | None = None  # a drift b added to μ, for which f holds b·∇v̂


@dataclass
class Stepper:
    equation: Equation
    model: Model
    h: float
    antithetic: bool = False
    trapezoid: bool = False
    midpoint: bool = False
    corrector: bool = False
    feedback: bool = False  # the control at a step's end is evaluated anew, not held

    @staticmethod
    def of(equation: Equation, model: Model, config: Config) -> "Stepper":
        h = (
            config.step_size
            if equation.kind == "elliptic"
            else equation.horizon / config.time_steps
        )
        options = config.antithetic, config.trapezoid, config.midpoint, config.corrector
        return Stepper(
            equation, model, h, *options, config.control_corrector and equation.control_dim > 0
        )

    def point(
        self,
        t: Tensor,
        x: Tensor,
        v: Tensor | None = None,
        u: Tensor | None = None,
        forcing: Tensor | None = None,
    ) -> Point:
        """Evaluate at (t, x) whatever is not given."""
        equation = self.equation
        a = v = self.model.value(t, x) if v is None else v
        if equation.control_dim:
            with torch.no_grad():  # The value's update holds the control fixed.
                a = self.model.control(t, x) if u is None else u
        forcing = equation.forcing(t, x) if forcing is None else forcing
        f = equation.source(t, x, a, forcing)
        if equation.gradient_source is None:
            return Point(t, x, v, a, f, forcing)
        # An exact slope: a random difference would bias any source that is nonlinear in it.
        slope = self.model.gradient(t, x)
        term, push = equation.gradient_term(t, x, a, slope)
        return Point(t, x, v, a, f + term + (push * slope).sum(1, True), forcing, slope, push)

    def advance(self, point: Point, key: ops.Key, out: Tensor | None = None) -> Tensor:
        """The (1 or 2, n, d) points x + μh ± σ√h ξ, in `out` if it is given."""
        equation, h = self.equation, self.h
        t, x, _, a, f, *_ = point
        if self.midpoint and not equation.constant_dynamics:
            # Along a path dv = f dt + noise. This predicts v without looking at ξ, as Itô requires.
            t, a = t + h / 2, a if equation.control_dim else torch.add(a, f, alpha=h / 2)
        drift = equation.drift(t, x, a)
        diffusion, noise_key = equation.shock(t, x, a, key)
        if point.push is not None:
            x = torch.add(x, point.push, alpha=h)
        if out is None:
            out = ops.perturb(x, drift, diffusion, h, noise_key, self.antithetic)
        else:
            ops.euler_step(x, drift, diffusion, h, noise_key, out)
        if not self.corrector or drift is None:
            return out
        with torch.no_grad():
            controls = [self.model.control(point.t + h, end) if self.feedback else a for end in out]
        changes = [equation.drift(t, end, u) - drift for end, u in zip(out, controls, strict=True)]  # type: ignore[operator]
        if any(change.requires_grad for change in changes):
            return torch.add(out, torch.stack(changes), alpha=h / 2)
        for index, change in enumerate(changes):
            out[index].add_(change, alpha=h / 2)
        return out

    def values(self, t: Tensor, ends: Tensor, final: Tensor | bool) -> Tensor:
        """v̂ at the (branches, n, d) end points, with g where they are at the terminal time.

        `final` is True for all points, False for none, or an (m, 1) mask on the last m.
        """
        branches, x = ends.shape[0], ends.flatten(0, 1)
        if final is True:
            return self.equation.terminal(x).view(branches, -1, 1)
        v = self.model.value(t.repeat(branches, 1), x).view(branches, -1, 1)
        if final is False:
            return v
        tail = len(final)
        g = self.equation.terminal(ends[:, -tail:].flatten(0, 1)).view(branches, tail, 1)
        return torch.cat([v[:, :-tail], torch.where(final, g, v[:, -tail:])], 1)

    def step(
        self, point: Point, key: ops.Key, final: Tensor | bool, out: Tensor | None = None
    ) -> tuple[Tensor, Point]:
        """r = h·R, and the point reached with +ξ. Its a and f are stale without the trapezoid."""
        return self.arrive(point, self.advance(point, key, out), final)

    def arrive(self, point: Point, ends: Tensor, final: Tensor | bool) -> tuple[Tensor, Point]:
        """The same, given the points that `advance` reached."""
        t = point.t + self.h
        v = self.values(t, ends, final)
        end, f = point._replace(t=t, x=ends[0], v=v[0], forcing=None), point.f
        if self.trapezoid:
            # x is held fixed: differentiating the source in x would change the gradient by O(h).
            end = self.point(t, end.x.detach(), end.v, None if self.feedback else point.a)
            f = (f + end.f) / 2
            if point.push is not None:  # The step kept its first push.
                assert end.push is not None and end.slope is not None
                f = f + ((point.push - end.push) * end.slope).sum(1, True) / 2
        return torch.sub(v.mean(0) - point.v, f, alpha=self.h), end

    def sensitivity(self, point: Point, key: ops.Key) -> Tensor:
        """∂r/∂v through μ, σ and f: the rate at which one step amplifies an error in v.

        It draws its own ξ, since noise shared with the step's residual would bias their product.
        """
        key = key._replace(purpose=key.purpose + ops.Purpose.SENSITIVITY)
        bump = 0.01 * self.model.value_network.scale
        bumped = self.point(point.t, point.x, point.v + bump, forcing=point.forcing)
        change = self.h * (point.f - bumped.f)
        if not self.equation.constant_dynamics or point.push is not None:
            pairs = replace(self, antithetic=True, corrector=False)
            before, after = (
                pairs.values(point.t + self.h, pairs.advance(p, key), False)
                for p in (point, bumped)
            )
            change = change + (after - before).mean(0)
        return change / bump

    def resume(self, end: Point) -> Point:
        """The end of one step as the beginning of the next."""
        if self.trapezoid and (self.feedback or not self.equation.control_dim):
            return end
        return self.point(end.t, end.x, end.v, forcing=end.forcing)
