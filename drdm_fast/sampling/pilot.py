"""A few rough paths, drawn before training, from which scales and defaults are read.

It is also where each callback is first called, so a faulty one is reported before any training.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..problems.callbacks import NonFiniteError
from ..problems.equation import Equation

_STEPS = 32


@dataclass
class Pilot:
    x: Tensor  # (times, paths, d)
    values: Tensor  # rough values of v, or of φ for an elliptic problem
    slopes: Tensor  # (paths, d): ∇g at the ends of the paths
    control_scale: float = 1.0
    control_saving: float = 0.0  # of a good control over none, roughly; infinite if unknown
    stiffness: float = 0.0  # T times the drift's Lipschitz constant near the starts
    source_reacts: bool = False  # f depends on v
    drift_varies: bool = False  # with x
    diffusion_varies: bool = False
    roughness: float = 0.0  # of g at the paths' ends: 1 if it is linear, about 2 if quadratic
    diffusion_size: float = 1.0  # the root mean square of σξ's coordinates

    @property
    def control_matters(self) -> bool:
        return self.control_saving > 0.005 * rms(self.values)

    def fingerprint(self) -> list[float]:
        """A few numbers that change when the problem does."""
        parts = self.x[0], self.x[-1], self.values
        return [
            *map(rms, parts),
            *(float(part.double().mean()) for part in parts),
            self.control_scale,
        ]


def pilot_argument(equation: Equation, x: Tensor) -> Tensor:
    """What stands in for the untrained networks: g for v, and the nearest thing to 0 for u."""
    if equation.control_dim:
        return x.new_zeros(len(x), equation.control_dim).clamp_(*equation.bounds)
    if equation.region is None:
        return equation.terminal(x)
    return equation.full(len(x), 0.0) if equation.boundary is None else equation.boundary(x)


def rms(x: Tensor) -> float:
    return float(x.double().square().mean().sqrt())


@torch.no_grad()
def run_pilot(equation: Equation, seed: int) -> Pilot:
    paths = max(32, min(512, 2**19 // equation.dim)) // 2 * 2
    paths += 2 * (paths in (equation.dim, equation.control_dim))  # n ≠ d exposes transposed results
    key = ops.Key(seed, ops.Purpose.PILOT, paths=paths)
    try:
        with equation.inspected():
            pilot = _run(equation, equation.start(paths, paths, key), key._replace(iteration=1))
    except NonFiniteError as error:
        raise InputError(str(error)) from error
    if equation.control_dim:
        pilot.control_scale, saving = _search_control(equation, pilot.x[-1], pilot.slopes)
        pilot.control_saving = saving * equation.horizon
    return pilot


def _run(equation: Equation, x: Tensor, key: ops.Key) -> Pilot:
    stiffness = _stiffness(equation, x, key)
    steps = (
        1 if equation.region is not None else _STEPS * min(32, 1 + int(stiffness / 1.5 / _STEPS))
    )
    h, kept, sources, reactions = equation.horizon / steps, [x], [], []
    for n in range(steps):
        t, a = equation.full(len(x), n * h), pilot_argument(equation, x)
        forcing = equation.forcing(t, x)
        sources.append(equation.source(t, x, a, forcing))
        if equation.kind == "parabolic":
            reactions.append(
                not sources[-1].equal(equation.source(t, x, a * 0.99 + 1e-3 * a.mean(), forcing))
            )
        if equation.gradient_source is not None:
            slope = _slope(equation.terminal, x)
            term, push = equation.gradient_term(t, x, a, slope)
            sources[-1] = sources[-1] + term + (push * slope).sum(1, True)
            x = x + h * push
        if equation.region is None:
            drift, shock = (
                equation.drift(t, x, a),
                equation.shock(t, x, a, key._replace(first_step=n)),
            )
            x = ops.perturb(x, drift, shock[0], h, shock[1])[0]
            kept += [x] * (4 * (n + 1) % steps == 0)
    pilot = Pilot(torch.stack(kept), sources[0], torch.zeros_like(x), stiffness=stiffness)
    _compare_coefficients(pilot, equation, t, x, a, key)
    if equation.region is None:
        pilot.values = equation.terminal(x) - h * torch.stack([0 * t, *sources[::-1]]).cumsum(0)
        pilot.slopes = _slope(equation.terminal, x)
        change = float((pilot.slopes * x.std(0)).square().sum(1).mean())
        pilot.roughness = change / (float(pilot.values[0].var()) or 1.0)
    pilot.source_reacts = any(reactions)
    return pilot


def _stiffness(equation: Equation, x: Tensor, key: ops.Key) -> float:
    t, a = equation.full(len(x), 0.0), pilot_argument(equation, x)
    diffusion, noise_key = equation.shock(t, x, a, key)
    nearby = ops.perturb(x, None, diffusion, 1e-3 * equation.horizon, noise_key)[0]
    here, there = equation.drift(t, x, a), equation.drift(t, nearby, a)
    if here is None or there is None or equation.region is not None:
        return 0.0
    ratios = (there - here).expand_as(x).norm(dim=1) / (nearby - x).norm(dim=1)
    return equation.horizon * float(ratios.nan_to_num(0, 0, 0).max())


def _slope(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of a scalar function of x; 0 where it has none, as for a digital payoff."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        slope = (
            torch.autograd.grad(value.sum(), x, allow_unused=True)[0]
            if value.requires_grad
            else None
        )
    return torch.zeros_like(x) if slope is None else slope.nan_to_num(0, 0, 0)


def _compare_coefficients(
    pilot: Pilot, equation: Equation, t: Tensor, x: Tensor, a: Tensor, key: ops.Key
) -> None:
    """Whether the coefficients depend on x. This chooses defaults and never affects correctness."""
    pair = x, x.roll(1, 0)
    drifts = [equation.drift(t, y, a) for y in pair]
    shocks = [equation.shock(t, y, a, key)[0] for y in pair]
    pilot.drift_varies = (
        drifts[0] is not None and drifts[1] is not None and not drifts[0].equal(drifts[1])
    )
    pilot.diffusion_varies = not shocks[0].equal(shocks[1])
    pilot.diffusion_size = rms(shocks[0])


def _search_control(equation: Equation, x: Tensor, slope: Tensor) -> tuple[float, float]:
    """A good control's size and its saving per unit time, by a line search with a rough ∇v."""
    t, u = equation.full(len(x), equation.horizon / 2), pilot_argument(equation, x)
    slope = slope - equation.horizon / 2 * _slope(lambda y: equation.source(t, y, u, None), x)

    def hamiltonian(control: Tensor) -> Tensor:
        drift, f = equation.drift(t, x, control), equation.source(t, x, control, None)
        return -f if drift is None else (drift * slope).sum(1, keepdim=True) - f

    direction, width = (
        _slope(hamiltonian, u),
        float((equation.bounds[1] - equation.bounds[0]).mean()),
    )
    unit = rms(direction)
    scales = [2.0**k for k in range(-20, 13)] if unit else []
    costs = []
    for scale in scales:
        control = (u - direction * (scale / unit)).clamp(*equation.bounds)
        costs.append(float(hamiltonian(control).double().mean()))
        if costs[-1] > min(costs) + 1e-4 * abs(min(costs)):
            return min(scales[costs.index(min(costs))], width / 2), costs[0] - min(costs)
    return width / 2 if width < math.inf else 1.0, math.inf
