"""One step of the random difference, which is also one step of a path."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..problems.conditions import Edge, Landing
from ..problems.conditions.exercise import NUDGE
from ..problems.equation import Equation
from ..problems.events import Date
from .guide import Guide, JustBefore
from .jumps import JumpNoise, with_jumps
from .scheme import Scheme

Step = float | Tensor  # h, or one for each point
Noise = ops.Key | Tensor  # where to draw ξ, or ξ itself
# Which points step to the terminal time: all, none, or an (m, 1) mask on the last m.
Final = Tensor | bool


class Point(NamedTuple):
    """Points with the guide's value v, the argument a (v or u) of the coefficients, and f.

    `Stepper.steer` leaves out what a step does not need, and `Stepper.complete` adds it.
    """

    t: Tensor
    x: Tensor
    v: Any = None
    a: Any = None
    f: Any = None
    forcing: Tensor | None = None
    gradient: Tensor | None = None  # ∇v̂, where there is a gradient source
    extra_drift: Tensor | None = None  # a drift b added to μ, for which f holds b·∇v̂

    def map(self, function: Callable[[Tensor], Tensor]) -> "Point":
        return Point._make(None if field is None else function(field) for field in self)


def add_step(x: Tensor, rate: Tensor, h: Step, out: Tensor | None = None) -> Tensor:
    """x + h·rate."""
    if isinstance(h, Tensor):
        return torch.addcmul(x, rate, h, out=out)
    return torch.add(x, rate, alpha=h, out=out)


@dataclass
class Stepper:
    equation: Equation
    guide: Guide
    h: Step
    antithetic: bool = False
    trapezoid: bool = False
    midpoint: bool = False
    corrector: bool = False
    feedback: bool = False  # the control or extra drift at a step's end is evaluated anew, not held
    edge: Edge | None = None  # None also where the network's form meets the data by itself
    second_order: bool = False
    cubature: bool = False  # of the residuals along a walk
    # A step holds its control, but its residual is that of one which is renewed all the time.
    renewed: bool = False
    extra_jumps: float = 0.25  # that a path makes over the horizon, so that rare ones are followed
    alike: int = 1  # paths in each run of them that shares its jumps
    # If the terminal function jumps, the (1, d) unit of each coordinate; see `jump_gradients`.
    jump_spread: Tensor | None = None
    last_probes: int = 0  # steps from each path's last point, for its labels; see `calm_last_step`
    latest: float | None = None  # the time by which its steps end, which is just before a date

    @staticmethod
    def of(equation: Equation, guide: Guide, scheme: Scheme) -> "Stepper":
        steered = equation.control_dim > 0 or equation.source.needs_gradient
        return Stepper(
            equation,
            guide,
            h=equation.horizon / scheme.time_steps if equation.finite_horizon else scheme.step_size,
            antithetic=scheme.antithetic,
            trapezoid=scheme.trapezoid,
            midpoint=scheme.midpoint,
            corrector=scheme.corrector,
            feedback=scheme.control_corrector and steered,
            edge=None if guide.hard_boundary else equation.edge,
            second_order=scheme.second_order,
            cubature=scheme.cubature,
        )

    def with_step(self, h: Step) -> "Stepper":
        return (
            self
            if isinstance(h, float) and isinstance(self.h, float) and h == self.h
            else replace(self, h=h)
        )

    def later(self, t: Tensor) -> Tensor:
        if not self.equation.finite_horizon:
            return t
        latest = self.latest
        if latest is None and self.equation.marks:  # A function may switch at the horizon too.
            latest = (1 - NUDGE) * self.equation.horizon
        return t + self.h if latest is None else (t + self.h).clamp(max=latest)

    def toward(self, date: Date | None) -> "Stepper":
        """For a step that ends on the date. Its control is held, since the next one differs."""
        if date is None:
            return self
        guide = JustBefore(self.equation, self.guide, date)
        latest = date.t - NUDGE * self.equation.horizon
        return replace(self, guide=guide, latest=latest, feedback=False, renewed=False)

    @property
    def branches(self) -> int:
        """The number of ends for each point that `land` gives."""
        return (1 + self.antithetic) * (1 + (self.equation.jumps is not None))

    @property
    def moves_ends(self) -> bool:
        """Whether `land` may move the ends that `advance` gives, or add to them."""
        return self.edge is not None or self.equation.jumps is not None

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
        source = self.equation.source
        gradient = None
        if source.needs_gradient:
            # An exact slope: a random difference would bias any source that is nonlinear in it.
            own, gradient = self.guide.value_and_gradient(t, x)
            v = own if v is None else v
        a = v = self.guide.value(t, x) if v is None else v
        if equation.control_dim:
            with torch.no_grad():  # The value's update holds the control fixed.
                a = self.guide.control(t, x) if u is None else u
        forcing = source.forcing(t, x) if forcing is None else forcing
        f = source(t, x, a, forcing)
        if gradient is None:
            return Point(t, x, v, a, f, forcing)
        term, extra_drift = source.linearise_in_gradient(t, x, a, gradient)
        return Point(
            t,
            x,
            v,
            a,
            f + term + (extra_drift * gradient).sum(1, True),
            forcing,
            gradient,
            extra_drift,
        )

    def steer(self, t: Tensor, x: Tensor, final: bool = False) -> Point:
        """What a step from here needs. Dynamics that ignore v cost no call of the network."""
        equation = self.equation
        if equation.control_dim:
            return Point(t, x, a=self.guide.control(t, x))
        if not equation.source.needs_gradient and not equation.dynamics.reads_argument:
            return Point(t, x)
        v = equation.terminal(x) if final else None
        if equation.source.needs_gradient or self.midpoint:
            return self.point(t, x, v)
        v = self.guide.value(t, x) if v is None else v
        return Point(t, x, v, v)

    def complete(self, point: Point, final: Final = False) -> Point:
        if point.f is not None:
            return point
        v = self.values(point.t, point.x[None], final)[0] if point.v is None else point.v
        return self.point(point.t, point.x, v, point.a)

    def advance(self, point: Point, noise: Noise, out: Tensor | None = None) -> Tensor:
        """The (1 or 2, n, d) points x + μh ± σ√h ξ. They are put in `out` if it is given."""
        dynamics = self.equation.dynamics
        h = self.h
        t = point.t
        x = point.x
        a = point.t if point.a is None else point.a
        if self.midpoint and dynamics.reads_time:
            t = t + h / 2
        if self.midpoint and dynamics.reads_argument and not self.equation.control_dim:
            # Along a path dv = f dt + noise. This predicts v without looking at ξ, as Itô requires.
            a = add_step(a, point.f, h / 2)
        easing = self.equation.easing
        drift = dynamics.drift(t, x, a) if easing is None else easing.drift(dynamics, t, x, a, h)
        if point.extra_drift is not None:
            drift = point.extra_drift if drift is None else drift + point.extra_drift
        corrected = self.corrector and drift is not None and easing is None
        step = self._platen if self.second_order and easing is None else self._euler
        ends = step(t, x, a, drift, noise, None if corrected else out)
        if not corrected or drift is None:
            return ends
        return add_step(ends, self._drift_at(point, t, ends, a) - drift, h / 2, out)

    def diffuse(self, x: Tensor, h: float, key: ops.Key) -> Tensor:
        """The starting points, moved by the noise of a time h alone.

        A fit at one point would say nothing of v's derivatives there.
        """
        equation = self.equation
        diffusion = self.equation.dynamics.diffusion
        t, _, _, a, *_ = self.steer(equation.full(len(x), 0.0), x)
        shock = diffusion.times(t, x, t if a is None else a, ops.noise(x, diffusion.noise_dim, key))
        return equation.confine(x + h**0.5 * shock)

    def _euler(
        self,
        t: Tensor,
        x: Tensor,
        a: Tensor,
        drift: Tensor | None,
        noise: Noise,
        out: Tensor | None,
    ) -> Tensor:
        diffusion = self.equation.dynamics.diffusion
        easing = self.equation.easing
        if easing is None:
            shock, key = diffusion.shock(t, x, a, noise)
        else:
            xi = noise if isinstance(noise, Tensor) else ops.noise(x, diffusion.noise_dim, noise)
            shock = easing.shock(diffusion.times(t, x, a, xi).expand_as(x), self.h)
            key = None
        terms = *self._scaled(x, drift, shock), key
        if out is None:
            return ops.perturb(*terms, self.antithetic)
        ops.euler_step(*terms, out.unbind())
        return out

    def _scaled(
        self, x: Tensor, drift: Tensor | None, diffusion: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor, float]:
        """The first arguments of `ops.perturb`, which takes one h for all points."""
        if not isinstance(self.h, Tensor):
            return x, drift, diffusion, self.h
        return x, None if drift is None else drift * self.h, diffusion * self.h.sqrt(), 1.0

    def _platen(
        self,
        t: Tensor,
        x: Tensor,
        a: Tensor,
        drift: Tensor | None,
        noise: Noise,
        out: Tensor | None,
    ) -> Tensor:
        diffusion = self.equation.dynamics.diffusion
        xi = noise if isinstance(noise, Tensor) else ops.noise(x, x.shape[1], noise)
        sigma = diffusion(t, x, a)
        supports = ops.perturb(*self._scaled(x, drift, sigma), None, True)
        up, down = (
            diffusion(t, y if self.edge is None else self.equation.confine(y), a) for y in supports
        )
        return ops.platen_step(x, drift, (sigma, up, down), xi, self.h, self.antithetic, out)

    def _drift_at(self, point: Point, t: Tensor, ends: Tensor, a: Tensor) -> Tensor:
        """The drift with the extra drift at a step's predicted ends, for Heun's corrector."""
        branches = len(ends)
        extra_drift = point.extra_drift

        def each(x: Tensor) -> Tensor:
            return x if branches == 1 else torch.cat([x, x])

        x = (
            ends.flatten(0, 1)
            if self.edge is None
            else self.edge.region.confine(ends).flatten(0, 1)
        )
        t = each(t)
        a = t if point.a is None else each(a)
        if self.feedback:
            with torch.no_grad():
                there = self.steer(each(self.later(point.t)), x)
            a = there.a if self.equation.control_dim else a
            extra_drift = None if there.extra_drift is None else there.extra_drift.view(ends.shape)
        drift = self.equation.dynamics.drift(t, x, a)
        if drift is None:
            assert extra_drift is not None
            return extra_drift.expand_as(ends)
        drift = drift.expand(len(x), -1) if len(drift) == 1 else drift
        drift = drift.unflatten(0, (branches, -1))
        return drift if extra_drift is None else drift + extra_drift

    def land(
        self, point: Point, ends: Tensor, key: ops.Key, refuge: Tensor | None = None
    ) -> Landing:
        """What the edge, the discount and the jumps do to a step. `key` is that of its noise."""
        equation = self.equation
        t, x, _, a, *_ = point
        landing = Landing(ends)
        if self.edge is not None:
            spread = equation.dynamics.diffusion.spread(t, x, t if a is None else a)
            edge = self.edge.following(self.guide.value)
            landing = edge.land(t, x, self.h, ends, spread, x if refuge is None else refuge)
        if equation.discount is not None:
            inside = equation.confine(ends) if equation.discount.reads_point else ends
            landing = equation.discount.apply(t, x, self.h, landing, inside)
        if equation.jumps is not None:
            more_often = self.extra_jumps / equation.horizon
            jump_noise = JumpNoise(key, self.alike)
            landing = with_jumps(equation.jumps, t, self.h, more_often, landing, jump_noise)
        return landing

    def values(self, t: Tensor, ends: Tensor, final: Final) -> Tensor:
        """v̂ at the (branches, n, d) end points, with g where they are at the terminal time."""
        branches = ends.shape[0]
        x = ends.flatten(0, 1)
        if final is True:
            return self.equation.terminal(x).view(branches, -1, 1)
        v = self.guide.value(t.repeat(branches, 1) if branches > 1 else t, x).view(branches, -1, 1)
        if final is False:
            return v
        tail = len(final)
        g = self.equation.terminal(ends[:, -tail:].flatten(0, 1)).view(branches, tail, 1)
        return torch.cat([v[:, :-tail], torch.where(final, g, v[:, -tail:])], 1)

    def step(self, point: Point, key: ops.Key, final: Final, xi: Tensor | None = None) -> Tensor:
        """r = h·R. `xi` may take the place of the key's noise."""
        ends = self.advance(point, key if xi is None else xi)
        return self.arrive(point, self.land(point, ends, key), final)

    def arrive(
        self,
        point: Point,
        landing: Landing,
        final: Final,
        end: Point | None = None,
        v: Tensor | None = None,
    ) -> Tensor:
        """r, given where the step landed. `end` is the first branch and `v` the values of all, if
        they have been evaluated."""
        equation = self.equation
        ends = landing.x
        t = self.later(point.t) if end is None else end.t
        if v is None and end is not None:
            v = end.v[None]
            v = v if len(ends) == 1 else torch.cat([v, self.values(t, ends[1:], final)])
        v = self.values(t, ends, final) if v is None else v
        if equation.exercise is not None:
            offers = equation.exercise.offer(t.repeat(len(ends), 1), ends.flatten(0, 1))
            offers = offers.view(v.shape)
            v = torch.where(equation.exercise.taken(offers, v), offers, v)
        f = point.f
        if self.trapezoid:
            held = point.a if equation.control_dim and not (self.feedback or self.renewed) else None
            if end is None or held is not None or equation.exercise is not None:
                # x is held fixed: the source's derivative in x would change the gradient by O(h).
                end = self.point(t, ends[0].detach(), v[0], held, end and end.forcing)
            later = end.f
            if point.extra_drift is not None and not (self.feedback and self.corrector):
                # The path moved with the extra drift of the step's start, so that one multiplies
                # ∇v̂.
                later = later + ((point.extra_drift - end.extra_drift) * end.gradient).sum(1, True)  # type: ignore[operator]
            if self.renewed and equation.dynamics.has_drift:
                old, new = (equation.dynamics.drift(t, end.x, u) for u in (point.a, end.a))
                gradient = self.guide.value_and_gradient(t, end.x)[1]
                later = later + ((old - new) * gradient).sum(1, True)  # type: ignore[operator]
            f = (f + later) / 2
        if landing.keep is not None and landing.paid is not None and landing.cut_short is not None:
            change = landing.onward * (f - point.f)
            f = torch.addcmul(change, point.f, (landing.keep + landing.cut_short).mean(0))
            v = torch.addcmul(landing.paid, landing.keep, v)
        return add_step(v.mean(0) - point.v, f, -self.h)

    def sensitivity(self, point: Point, key: ops.Key) -> Tensor:
        """∂r/∂v through μ, σ and f: the rate at which one step amplifies an error in v.

        It draws its own ξ, since noise shared with the step's residual would bias their product.
        """
        source = self.equation.source
        bump = 0.01 * self.guide.unit(point.t)
        t = point.t
        x = point.x
        v = point.v + bump
        f = source(t, x, v, point.forcing)
        if point.gradient is not None and point.extra_drift is not None:
            f = (
                f
                + source.gradient_term(t, x, v, point.gradient)
                + (point.extra_drift * point.gradient).sum(1, True)
            )
        change = self.h * (point.f - f)
        if self.equation.dynamics.reads_argument:
            key = key._replace(purpose=key.purpose + ops.Purpose.SENSITIVITY)
            pairs = replace(self, antithetic=True, corrector=False)
            before, after = (
                pairs.values(self.later(t), pairs.advance(p, key), False)
                for p in (point, point._replace(v=v, a=v, f=f))
            )
            change = change + (after - before).mean(0)
        return change / bump
