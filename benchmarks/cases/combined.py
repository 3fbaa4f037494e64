"""Dates, jumps, edges and infinite horizons, together with exercise, controls and each other."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, black_scholes, drawn, normal, uniform
from .parts import jumping_call, market, wave_number


def put(x: Tensor) -> Tensor:
    return (100 - x.log().mean(1).exp()).relu()


def _by_convolution(
    spot: float,
    years: float,
    dates: int,
    exponent: Callable[[np.ndarray], np.ndarray],
    rate: float,
    cut: dict[int, float],
) -> float:
    """A put that may be exercised on evenly spaced dates, by Fourier's transform in log x.

    `exponent(w)` is that of the log price's characteristic function for a year. On the dates in
    `cut`, the price then falls by a share.
    """
    y = math.log(spot) + (np.arange(2**15) - 2**14) / 2**11
    w, payoff = 2 * np.pi * np.fft.rfftfreq(len(y), 2**-11), np.maximum(100 - np.exp(y), 0)
    step, v = np.exp((exponent(w) - rate) * years / dates), payoff
    for date in reversed(range(dates)):
        v = np.fft.irfft(np.fft.rfft(v) * step)
        if date in cut:
            v = np.interp(y + math.log1p(-cut[date]), y, v)
        v = np.maximum(v, payoff) if date else v
    return float(v[2**14])


def dividend_put(dim: int) -> Case:
    """Bermudan, on a geometric mean, with dividends on two of its exercise dates."""
    problem = drdm.ParabolicProblem(
        **market(dim, 0.06, 0.3),
        horizon=1.0,
        discount=0.06,
        start=100.0,
        terminal=put,
        exercise=put,
        exercise_times=torch.arange(1, 9) / 8,
        events=[drdm.Event([0.25, 0.75], move=lambda x: 0.98 * x)],
    )
    exact = _by_convolution(
        100, 1, 8, lambda w: 0.015j * w - 0.045 / dim * w**2, 0.06, {2: 0.02, 6: 0.02}
    )
    return Case(problem, torch.full((1, dim), 100.0), exact)


def jumping_put(dim: int, dates: int | None) -> Case:
    """With early exercise and jumps that all assets share. Any time is 2000 dates."""
    growth = 0.05 - 0.3 * math.expm1(-0.25 + 0.02)
    problem = drdm.ParabolicProblem(
        **market(dim, growth, 0.2),
        horizon=1.0,
        discount=0.05,
        start=100.0,
        terminal=put,
        exercise=put,
        exercise_times=dates and torch.arange(1, 1 + dates) / dates,
        jumps=drdm.Jumps(0.3, lambda t, x, z: x * (0.2 * z - 0.25).exp()),
    )

    def exponent(w: np.ndarray) -> np.ndarray:
        jumps = 0.3 * np.expm1(-0.25j * w - 0.02 * w**2)
        return 1j * w * (growth - 0.02) - 0.02 / dim * w**2 + jumps

    exact = _by_convolution(100, 1, dates or 2000, exponent, 0.05, {})
    return Case(problem, torch.full((1, dim), 100.0), exact)


def catastrophe(dim: int) -> Case:
    """Nearly all of the value comes from a jump that one path in five thousand makes."""
    rate, x = 2e-4, drawn(uniform(dim, -1, 1))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.3,
        start=drdm.Box(-1, 1),
        jumps=drdm.Jumps(rate, lambda t, x, z: x + 200 + 20 * z),
        terminal=lambda x: x.square().mean(1),
    )
    exact = (x + 200 * rate).square().mean(1) + 0.09 + rate * (200**2 + 20**2)
    return Case(problem, x, exact)


def uneven_coin() -> Case:
    """Four hundred jumps a year, each up or down by a threshold in z."""
    from scipy import stats

    up, x = float(stats.norm.sf(0.4)), drawn(uniform(1, -1, 1))
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        diffusion=0.0,
        start=drdm.Box(-1, 1),
        jumps=drdm.Jumps(400.0, lambda t, x, z: x + torch.where(z > 0.4, 0.06, -0.03)),
        terminal=lambda x: 2 + x.sin(),
    )
    factor = np.exp(400 * (up * np.exp(0.06j) + (1 - up) * np.exp(-0.03j) - 1))
    return Case(problem, x, 2 + abs(factor) * (x + np.angle(factor)).sin())


def contagion(dim: int) -> Case:
    """Each jump raises the rate of the next, as in a Hawkes process."""
    x = drawn(uniform(dim, 0.5, 2))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        drift=lambda x: 1 - x,
        diffusion=0.0,
        start=drdm.Box(0.5, 2),
        jumps=drdm.Jumps(lambda x: x.mean(1).relu(), lambda t, x, z: x + 0.5),
        terminal=lambda x: x.mean(1),
    )
    return Case(problem, x, 2 + (x.mean(1) - 2) * math.exp(-1))


def ruin(dim: int) -> Case:
    """The discounted chance of ruin with exponential claims (Gerber and Shiu, 1998).

    Any further coordinates are bystanders.
    """
    from scipy import optimize

    first, premium, rate = torch.eye(dim)[0], 1.5, 0.1
    root = optimize.brentq(lambda r: -premium * r + 1 / (1 - r) - 1 - rate, 1e-6, 1 - 1e-6)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        drift=premium * first,
        diffusion=0.3 * (1 - first),
        domain=drdm.Box(torch.where(first > 0, 0, -math.inf), math.inf),
        boundary=1.0,
        jumps=drdm.Jumps(1.0, lambda t, x, z: x + first * torch.special.log_ndtr(z)),
        start=drdm.Box(0.5, 4),
    )
    x = drawn(uniform(dim, 0.5, 4))
    return Case(problem, x, (1 - root) * (-root * x[:, 0]).exp())


def overshoot(dim: int) -> Case:
    """v = |x|² + T − t inside a ball and outside it, where jumps land."""

    def answer(t: Tensor | float, x: Tensor) -> Tensor:
        return x.square().sum(1, keepdim=True) + 1 - t

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.5 / dim**0.5,
        jumps=drdm.Jumps(2.0, lambda t, x, z: x + 0.6 * z / dim**0.5, noise_dim=dim),
        source=0.25 + 2 * 0.36 - 1,
        domain=drdm.Ball(1),
        boundary=answer,
        terminal=lambda x: answer(1.0, x),
        start=drdm.Ball(0.9),
    )
    x = 0.85 * torch.nn.functional.normalize(drawn(normal(dim))) * drawn(uniform(1, 0, 1), seed=4)
    return Case(problem, x, answer(0.0, x))


def monitored_barrier(dates: int = 50) -> Case:
    """A down-and-out call that is watched on dates (Broadie, Glasserman and Kou, 1997)."""
    problem = drdm.ParabolicProblem(
        **market(1, 0.1, 0.3),
        horizon=0.2,
        discount=0.1,
        start=100.0,
        terminal=lambda x: (x - 100).relu(),
        events=[drdm.Event(torch.arange(1, 1 + dates) * 0.2 / dates, ends=lambda x: x <= 95)],
    )
    y = math.log(95) + (np.arange(2**16) - 2**15 + 0.5) / 2**13
    w, v = 2 * np.pi * np.fft.rfftfreq(len(y), 2**-13), np.clip(np.exp(y) - 100, 0, 500)
    for _ in range(dates):
        step = np.exp((0.055j * w - 0.045 * w**2 - 0.1) * 0.2 / dates)
        v = np.fft.irfft(np.fft.rfft(v * (y > math.log(95))) * step)
    return Case(problem, torch.tensor([[100.0]]), np.interp(math.log(100), y, v))


def coupon_bond(dim: int) -> Case:
    """Under a sum of Vasicek's rates. It pays at once, and twice within a day of its end."""
    times, x = [0.0, 1.0, 2.0, 3.0, 4.0, 4.999, 4.99999, 5.0], drawn(uniform(dim, 0, 0.1))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=5.0,
        drift=lambda x: 0.5 * (0.04 - x),
        diffusion=0.03,
        discount=lambda x: x.mean(1),
        start=drdm.Box(0, 0.1),
        events=[drdm.Event(times, pays=0.05)],
        terminal=1.0,
    )

    def bond(t: float) -> Tensor:
        b, variance = 2 * -math.expm1(-t / 2), 0.03**2 / dim
        return ((0.04 - 2 * variance) * (b - t) - variance * b**2 / 2 - b * x.mean(1)).exp()

    return Case(problem, x, bond(5) + 0.05 * sum(map(bond, times)))


def forward_start() -> Case:
    """The strike is set at half a year, when the volatility changes too."""
    prices = torch.tensor([1.0, 0.0])
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        drift=lambda x: 0.03 * x * prices,
        diffusion=lambda t, x: torch.where(t <= 0.5, 0.4, 0.2) * x * prices,
        discount=0.03,
        start=[100.0, 100.0],
        events=[drdm.Event(0.5, move=lambda x: x[:, :1].expand(-1, 2))],
        terminal=lambda x: (x[:, 0] - x[:, 1]).relu(),
    )
    exact = black_scholes(torch.tensor(100.0), 100, 0.03, 0.2, 0.5)
    return Case(problem, torch.full((1, 2), 100.0), exact)


def _riccati(start: float, length: float, growth: float) -> tuple[float, float]:
    """P after so long of dP/ds = 1 + growth·P − P², and its integral."""
    from scipy import integrate

    path = integrate.solve_ivp(
        lambda s, y: [1 + growth * y[0] - y[0] ** 2, y[0]], (0, length), [start, 0], rtol=1e-10
    )
    return path.y[0, -1], path.y[1, -1]


def inspected_regulator(dim: int) -> Case:
    """A penalty falls due midway, and then the state grows by half."""
    late, spent = _riccati(1.0, 0.6, 0.0)
    early, more = _riccati(2 + 2.25 * late, 0.4, 0.0)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.4,
        running_cost=lambda t, x, u: (x.square() + u.square()).sum(1),
        terminal=lambda x: x.square().sum(1),
        events=[drdm.Event(0.4, pays=lambda x: 2 * x.square().sum(1), move=lambda x: 1.5 * x)],
        start=drdm.Box(-2, 2),
    )
    x = drawn(uniform(dim, -2, 2))
    exact = early * x.square().sum(1) + 0.16 * dim * (spent + more)
    return Case(problem, x, exact, {"control": -early * x})


def kicked_regulator(dim: int) -> Case:
    """Jumps multiply the state, and costs are discounted."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.0,
        discount=0.3,
        running_cost=lambda t, x, u: (x.square() + u.square()).sum(1),
        terminal=0.0,
        jumps=drdm.Jumps(1.5, lambda t, x, z: x * (1.2 + 0.3 * z)),
        start=drdm.Box(-2, 2),
    )
    x, gain = drawn(uniform(dim, -2, 2)), _riccati(0.0, 1.0, 1.5 * 0.53 - 0.3)[0]
    return Case(problem, x, gain * x.square().sum(1), {"control": -gain * x})


def channel(dim: int) -> Case:
    """Held at a given value on one face, cooled on the opposite one, and periodic across."""
    from scipy import optimize

    k = optimize.brentq(lambda k: k * math.cos(k) + 3 * math.sin(k), 1.6, 3.1)

    def answer(t: Tensor | float, x: Tensor) -> Tensor:
        across = 1 + (2 * math.pi * x[:, 1:]).cos().mean(1, True) * torch.exp(
            torch.as_tensor(-(math.pi**2) * t / 2)
        )
        return 1 + (k * x[:, :1]).sin() * across * torch.exp(torch.as_tensor(-(k**2) * t / 8))

    others = [drdm.Periodic()] * (dim - 1)
    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.3,
        diffusion=0.5,
        initial=lambda x: answer(0.0, x),
        domain=drdm.Box(0, 1),
        boundary=drdm.Faces([1.0, *others], [drdm.Robin(3.0, 3.0), *others]),
        start=drdm.Box(0, 1),
    )
    x = drawn(uniform(dim, 0, 1))
    return Case(problem, x, answer(0.3, x))


def heated_ball(dim: int) -> Case:
    """Its steady state, with heat made inside and lost through the surface."""
    problem = drdm.EllipticProblem(
        dim=dim, diffusion=1.0, source=-dim, domain=drdm.Ball(1), boundary=drdm.Robin(4.0, 1.0)
    )
    x = torch.nn.functional.normalize(drawn(normal(dim))) * drawn(uniform(1, 0, 1), seed=4)
    return Case(problem, x, 1.75 - x.square().sum(1))


def fin() -> Case:
    """A plate with a given temperature on one side, insulated on one, and cooled on two."""
    k = wave_number(1.5)

    def answer(x: Tensor) -> Tensor:
        return (k * x[:, 1]).cos() * (k * (1 - x[:, 0])).cosh()

    problem = drdm.EllipticProblem(
        dim=2,
        diffusion=1.0,
        domain=drdm.Box([0, -1], [1, 1]),
        boundary=drdm.Faces([answer, drdm.Robin(1.5)], [drdm.Flux(), drdm.Robin(1.5)]),
    )
    x = drawn(uniform(2, 0, 1)) * torch.tensor([1, 2]) - torch.tensor([0, 1])
    return Case(problem, x, answer(x))


def quench(rate: float) -> Case:
    """A slab whose surface loses heat at a rate that is a function, and may be huge."""
    k, x = wave_number(rate), drawn(uniform(1, -1, 1))
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=0.5,
        diffusion=1.0,
        reaction=lambda t, x, v: t * (v - 2),
        initial=lambda x: 2 + (k * x).cos(),
        domain=drdm.Box(-1, 1),
        boundary=drdm.Robin(lambda t, x: rate * x.abs(), lambda t, x: 2 * rate + 0 * t),
        start=drdm.Box(-1, 1),
    )
    return Case(problem, x, 2 + (k * x).cos() * math.exp(0.125 - k**2 / 4))


def perpetual_put(dim: int) -> Case:
    """On a geometric mean (McKean, 1965)."""
    variance, x = 0.09 / dim, drawn(uniform(dim, 80, 120))
    drift = 0.06 - 0.045
    power = (drift + math.sqrt(drift**2 + 2 * 0.06 * variance)) / variance
    level, mean = 100 * power / (1 + power), x.log().mean(1).exp()
    problem = drdm.ParabolicProblem(
        **market(dim, 0.06, 0.3),
        horizon=math.inf,
        discount=0.06,
        exercise=put,
        start=drdm.Box(80, 120),
    )
    return Case(
        problem, x, torch.where(mean > level, (100 - level) * (level / mean) ** power, put(x))
    )


def growing_perpetuity(dim: int, growth: float = 0.03) -> Case:
    x = drawn(uniform(dim, 1, 3))
    problem = drdm.ParabolicProblem(
        **market(dim, growth, 0.2),
        horizon=math.inf,
        discount=0.06,
        source=lambda x: -x.mean(1),
        start=drdm.Box(1, 3),
    )
    return Case(problem, x, x.mean(1) / (0.06 - growth))


def patient_cost(dim: int, rate: float = 0.002) -> Case:
    """The discount is a thousand times slower than the state's reversion."""
    x = drawn(uniform(dim, -3, 3))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=math.inf,
        drift=lambda x: -2 * x,
        diffusion=1.0,
        source=lambda t, x, v: rate * v - x.square().sum(1, keepdim=True),
        start=drdm.Box(-3, 3),
    )
    return Case(problem, x, (x.square() + 1 / rate).sum(1) / (4 + rate))


def lasting_steering(dim: int, rate: float) -> Case:
    """Of a state that would grow by itself."""
    gain, x = (0.6 - rate) / 2 + math.hypot((0.6 - rate) / 2, 1), drawn(uniform(dim, -2, 2))
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        control_dim=dim,
        drift=lambda t, x, u: 0.3 * x + u,
        diffusion=0.5,
        running_cost=lambda t, x, u: (x.square() + u.square()).sum(1),
        start=drdm.Box(-2, 2),
    )
    return Case(problem, x, gain * (x.square() + 0.25 / rate).sum(1), {"control": -gain * x})


def lifetime_consumption() -> Case:
    """Merton (1969), with the shares of wealth that are consumed and put at risk as controls."""
    share = (0.1 - 0.5 * (0.03 + 0.04**2 / 0.09)) / 0.5
    problem = drdm.ControlProblem(
        dim=1,
        horizon=math.inf,
        discount=0.1,
        maximize=True,
        control_dim=2,
        control_bounds=([0, 0], [2, 3]),
        drift=lambda t, x, u: x * (0.03 + 0.04 * u[:, 1:] - u[:, :1]),
        diffusion=lambda t, x, u: 0.3 * x * u[:, 1:],
        running_cost=lambda t, x, u: 2 * (u[:, :1] * x.relu()).sqrt(),
        start=drdm.Box(1, 3),
    )
    x = drawn(uniform(1, 1, 3))
    control = torch.tensor([share, 0.04 / 0.045]).expand(len(x), 2)
    return Case(problem, x, 2 * (x / share).sqrt(), {"control": control})


def discounted_exit(dim: int) -> Case:
    """1 is paid when the first coordinate leaves (−1, 1). The others are reflected."""
    x, sides = drawn(uniform(dim, -1, 1)), [1.0] + [drdm.Flux()] * (dim - 1)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=math.inf,
        discount=2.0,
        diffusion=1.0,
        domain=drdm.Box(-1, 1),
        boundary=drdm.Faces(sides, sides) if dim > 1 else 1.0,
        start=drdm.Box(-1, 1),
    )
    return Case(problem, x, (2 * x[:, 0]).cosh() / math.cosh(2))


def circling() -> Case:
    """A control on a circle. With ψ = exp(−v), the equation is the heat equation."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        drift=lambda t, x, u: u,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square() / 2,
        terminal=lambda x: 2 - (1 + 0.9 * (x - 0.5).cos()).log(),
        domain=drdm.Box(0, 2 * math.pi),
        boundary=drdm.Periodic(),
        start=drdm.Box(0, 2 * math.pi),
    )
    x, size = drawn(uniform(1, 0, 2 * math.pi)), 0.9 * math.exp(-0.5)
    psi = 1 + size * (x - 0.5).cos()
    return Case(problem, x, 2 - psi.log(), {"control": -size * (x - 0.5).sin() / psi})


def leaky_steering(dim: int) -> Case:
    """A control between a wall with a given cost and one with a Robin condition."""

    def answer(x: Tensor) -> Tensor:
        return (x + 1).square().sum(1, keepdim=True)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.7,
        running_cost=lambda t, x, u: u.square().sum(1, True) + answer(x) - 0.49 * dim,
        terminal=answer,
        domain=drdm.Box(0, 1),
        boundary=drdm.Faces(answer, drdm.Robin(2.0, lambda x: 4 + 2 * answer(x))),
        start=drdm.Box(0, 1),
    )
    x = drawn(uniform(dim, 0, 1))
    return Case(problem, x, answer(x), {"control": -1 - x})


def _in(build: Callable[..., Case], *dims: int, name: str = "", **given: object) -> Builders:
    name = name or build.__name__
    return {f"{name}_d{dim}": partial(build, dim, **given) for dim in dims}


CASES: Builders = {
    **_in(dividend_put, 1, 5),
    **_in(jumping_put, 1, dates=None),
    **_in(jumping_put, 2, 5, dates=6),
    **_in(catastrophe, 1, 20),
    **_in(jumping_call, 1, 10, name="hail", rate=500.0, mean=-0.001, spread=0.01),
    **_in(jumping_call, 2, 1000, name="crash_call"),
    "uneven_coin": uneven_coin,
    **_in(contagion, 1, 6),
    **_in(ruin, 1, 4),
    **_in(overshoot, 1, 2, 10),
    "monitored_barrier": monitored_barrier,
    **_in(coupon_bond, 1, 10),
    "forward_start": forward_start,
    **_in(inspected_regulator, 1, 8),
    **_in(kicked_regulator, 1, 6),
    **_in(channel, 2, 5),
    **_in(heated_ball, 2, 10),
    "fin": fin,
    "quench": partial(quench, 3.0),
    "sudden_quench": partial(quench, 1e4),
    **_in(perpetual_put, 1, 4),
    **_in(growing_perpetuity, 1, 2, 10),
    **_in(patient_cost, 1, 10),
    **_in(lasting_steering, 1, 2, 6, rate=0.1),
    **_in(lasting_steering, 1, name="patient_steering", rate=0.002),
    "lifetime_consumption": lifetime_consumption,
    **_in(discounted_exit, 1, 2, 6),
    "circling": circling,
    **_in(leaky_steering, 1, 4),
}
