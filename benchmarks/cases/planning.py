"""Control problems of investment, trade, production and motion, in many dimensions."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, black_scholes, drawn, normal, uniform
from .steering_answers import integrated, manufactured, on_a_grid


def noisy_actuators(dim: int = 6, controls: int = 3) -> Case:
    """A regulator whose one noise is proportional to the state and the control."""
    a, c = (drawn(normal(dim, 0.5 * dim**-0.5), dim, seed) for seed in (1, 2))
    b, d = (drawn(normal(controls, size), dim, seed) for seed, size in ((3, 0.6), (4, 0.3)))
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.5,
        control_dim=controls,
        drift=lambda t, x, u: x @ a.T + u @ b.T,
        diffusion=drdm.Product(lambda t, x, u, xi: (x @ c.T + u @ d.T) * xi, 1),
        running_cost=lambda t, x, u: x.square().sum(1) + u.square().sum(1),
        terminal=lambda x: x.square().sum(1),
        start=normal(dim),
    )

    def gain(p: Tensor) -> Tensor:
        return torch.linalg.solve(torch.eye(controls) + d.T @ p @ d, b.T @ p + d.T @ p @ c)

    def rate(t: float, p: Tensor) -> Tensor:
        p = p.float()
        return torch.eye(dim) + a.T @ p + p @ a + c.T @ p @ c - (p @ b + c.T @ p @ d) @ gain(p)

    x, form = drawn(normal(dim)), integrated(rate, torch.eye(dim), 1.5).float()
    return Case(problem, x, (x @ form * x).sum(1), {"control": -x @ gain(form).T})


def tracking(dim: int, controls: int) -> Case:
    """Following a moving target, with a full matrix of costs for the controls."""
    a, b = drawn(normal(dim, dim**-0.5), dim, 1) - torch.eye(dim), drawn(normal(controls), dim, 2)
    b, phases = b / controls**0.5, torch.arange(dim)
    r = 0.1 * 0.8 ** (torch.arange(controls) - torch.arange(controls)[:, None]).abs()

    def target(t: Tensor) -> Tensor:
        return 3 + 2 * torch.sin(3 * t + phases)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=controls,
        drift=lambda t, x, u: x @ a.T + u @ b.T,
        diffusion=0.4,
        running_cost=lambda t, x, u: (x - target(t)).square().sum(1) + (u @ r * u).sum(1),
        terminal=lambda x: 0 * x[:, 0],
        start=normal(dim),
    )
    # A last coordinate that is always 1 makes the value a quadratic form.
    wide, tall = torch.block_diag(a, torch.zeros(1, 1)).double(), torch.cat([b, 0 * b[:1]]).double()
    gain = torch.linalg.solve(r.double(), tall.T)

    def rate(t: float, p: Tensor) -> Tensor:
        miss = torch.cat([torch.eye(dim), -target(torch.tensor(t))[:, None]], 1).double()
        total = miss.T @ miss + wide.T @ p + p @ wide - p @ tall @ gain @ p
        total[-1, -1] += 0.16 * p[:-1, :-1].trace()
        return total

    x, form = drawn(normal(dim)), integrated(rate, torch.zeros(dim + 1, dim + 1), 2.0)
    y = torch.cat([x, 1 + 0 * x[:, :1]], 1).double()
    return Case(problem, x, (y @ form * y).sum(1), {"control": -(y @ form @ gain.T).float()})


def sale_with_prices(stocks: int = 5) -> Case:
    """Cartea and Jaimungal's revenue from selling, with holdings and prices as the state."""
    cost, impact = 1e-3 * torch.linspace(1, 3, stocks), 1e-3
    low, high = (torch.tensor(pair).repeat_interleave(stocks) for pair in ([0, 20.0], [2e3, 30.0]))

    def revenue(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (u * (x[:, stocks:] - cost * u) - 0.01 * x[:, :stocks].square()).sum(1)

    problem = drdm.ControlProblem(
        dim=2 * stocks,
        horizon=1.0,
        control_dim=stocks,
        maximize=True,
        drift=lambda t, x, u: -torch.cat([u, impact * u], 1),
        diffusion=torch.tensor([0.0, 2.0]).repeat_interleave(stocks),
        running_cost=revenue,
        terminal=lambda x: (x[:, :stocks] * (x[:, stocks:] - 0.1 * x[:, :stocks])).sum(1),
        start=drdm.Box(low, high),
    )
    last = torch.full((stocks,), -0.1)
    form = integrated(lambda t, p: (impact + 2 * p).square() / (4 * cost) - 0.01, last, 1.0).float()
    x = low + (high - low) * drawn(uniform(2 * stocks, 0, 1))
    held, prices = x.chunk(2, 1)
    best = -(impact + 2 * form) * held / (2 * cost)
    return Case(problem, x, (held * (prices + form * held)).sum(1), {"control": best})


def separate_accounts(dim: int = 8) -> Case:
    """Merton's share of each account in its own stock, for the sum of their square roots."""
    premium = torch.linspace(0.01, 0.08, dim)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=3.0,
        control_dim=dim,
        control_bounds=(0.0, 1.0),
        maximize=True,
        drift=lambda t, x, u: x * (0.02 + premium * u),
        diffusion=drdm.Diagonal(lambda t, x, u: 0.3 * x * u),
        terminal=lambda x: x.clamp(min=1e-3).sqrt().sum(1),
        start=drdm.Box(50.0, 150.0),
    )
    x, best = drawn(uniform(dim, 50, 150)), (premium / 0.045).clamp(max=1)
    growth = 0.02 + premium * best - 0.0225 * best.square()
    return Case(problem, x, (x.sqrt() * (1.5 * growth).exp()).sum(1), {"control": 0 * x + best})


def reverting_premium() -> Case:
    """Kim and Omberg's investor, with a risk aversion of 3 and a premium that reverts."""
    pull, mean, noise, rho = 0.5, 0.3, 0.2, -0.6

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        other = rho * xi[:, :1] + (1 - rho**2) ** 0.5 * xi[:, 1:]
        return torch.cat([0.2 * u * x[:, :1] * xi[:, :1], noise * other], 1)

    low, high = torch.tensor([0.8, 0.1]), torch.tensor([1.5, 0.5])
    problem = drdm.ControlProblem(
        dim=2,
        horizon=2.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: torch.cat([0.2 * u * x.prod(1, True), pull * (mean - x[:, 1:])], 1),
        diffusion=drdm.Product(shock, 2),
        terminal=lambda x: -0.5 / x[:, 0].clamp(min=0.01).square(),
        start=drdm.Box(low, high),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        """Of the coefficients of log(v/g) = a + b·y + c·y²/2."""
        _, b, c = y
        level, tilt = rho * noise * b, 1 + rho * noise * c
        return torch.stack(
            [
                pull * mean * b + noise**2 * (c + b**2) / 2 - level**2 / 3,
                pull * (mean * c - b) + noise**2 * b * c - 2 * level * tilt / 3,
                -2 * pull * c + noise**2 * c**2 - 2 * tilt**2 / 3,
            ]
        )

    a, b, c = integrated(rate, torch.zeros(3), 2.0).tolist()
    x = low + (high - low) * drawn(uniform(2, 0, 1))
    wealth, y = x.chunk(2, 1)
    value = -0.5 / wealth.square() * (a + b * y + c * y.square() / 2).exp()
    return Case(problem, x, value, {"control": (y + rho * noise * (b + c * y)) / 0.6})


def dearest_calls(dim: int = 6) -> Case:
    """The highest price of a book of calls, whose volatilities are only known to lie in a range."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        control_bounds=(0.1, 0.2),
        maximize=True,
        diffusion=drdm.Diagonal(lambda t, x, u: x * u),
        terminal=lambda x: (x - 100).relu().sum(1),
        start=drdm.Box(90.0, 110.0),
    )
    x = drawn(uniform(dim, 90, 110))
    return Case(problem, x, black_scholes(x, 100, 0, 0.2, 1).sum(1))


def sectors(dim: int = 12) -> Case:
    """Logarithmic utility of consuming each of several stocks that grow at random."""
    growth = torch.linspace(0, 0.1, dim)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=4.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        maximize=True,
        drift=lambda t, x, u: growth * x - u,
        diffusion=drdm.Diagonal(lambda t, x: 0.15 * x),
        running_cost=lambda t, x, u: u.log().sum(1),
        terminal=lambda x: 2 * x.log().sum(1),
        start=drdm.Box(20.0, 60.0),
    )
    x = drawn(uniform(dim, 20, 60))
    value = 6 * (x / 6).log() + 2 * math.log(2) + 16 * (growth - 0.15**2 / 2)
    return Case(problem, x, value.sum(1), {"control": x / 6})


def production(dim: int = 20) -> Case:
    """Stocks that a demand drains. Output cannot be negative, and a shortage costs more."""

    def holding(x: Tensor) -> Tensor:
        return x.abs() + x.square() * (x < 0)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=3.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        drift=lambda t, x, u: u - 1,
        diffusion=0.5,
        running_cost=lambda t, x, u: (u.square() / 2 + holding(x)).sum(1),
        terminal=lambda x: 0 * x[:, 0],
        start=drdm.Box(-1.0, 2.0),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return holding(torch.from_numpy(x)).numpy() - p - np.minimum(p, 0) ** 2 / 2

    x, one = (
        drawn(uniform(dim, -1, 2)),
        on_a_grid(hamiltonian, np.zeros_like, (-5, 7), 0.5, 3, 1200),
    )
    return Case(problem, x, one(x).sum(1))


def fuel(dim: int = 10) -> Case:
    """A cost that is a power of the control's length, and one that is the distance from 0."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.0,
        running_cost=lambda t, x, u: u.square().sum(1) ** 1.5 / 3,
        terminal=lambda x: 2 * (1 + x.square().sum(1)).sqrt(),
        start=normal(dim),
    )
    x, speeds = drawn(normal(dim)), torch.linspace(0, 2, 4001)
    length = x.norm(dim=1, keepdim=True)
    value, best = (speeds**3 / 3 + 2 * (1 + (length - speeds).square()).sqrt()).min(1)
    return Case(problem, x, value, {"control": -speeds[best, None] * x / length})


def pendulums(count: int = 3) -> Case:
    """Coupled pendulums, each with a motor whose effect depends on its angle."""

    def value(t: Tensor, x: Tensor) -> Tensor:
        angles, speeds = x.chunk(2, -1)
        energy = 2 * (1 - angles.cos()) + speeds.square() / 2 + 0.3 * speeds * angles.sin()
        return (2 - t / 2) * (energy + 0.5 * (1 - (angles - angles.roll(1, -1)).cos())).sum(-1)

    def drift(x: Tensor) -> Tensor:
        angles, speeds = x.chunk(2, 1)
        return torch.cat([speeds, angles.sin() + 0.5 * (angles.roll(1, 1) - angles).sin()], 1)

    x, start = drawn(uniform(2 * count, -1.5, 1.5)), drdm.Box(-1.5, 1.5)
    return manufactured(
        value, drift, lambda y: 1 + 0.3 * y[:, :count].cos(), 0.3, x, horizon=1.5, start=start
    )


def radial_cost(dim: int = 100) -> Case:
    """Han, Jentzen and E's problem with a cheap control, posed without its minimiser."""
    x, half = torch.zeros(1, dim), torch.linspace(1e-3, 4 * dim, 10**5, dtype=torch.float64)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: 2 * 20**0.5 * u,
        diffusion=2**0.5,
        running_cost=lambda t, x, u: u.square().sum(1),
        terminal=lambda x: torch.log(0.5 + x.square().sum(1) / 2),
        start=x,
    )
    law = ((dim / 2 - 1) * half.log() - half).log_softmax(0)
    return Case(problem, x, -(law - 20 * torch.log(0.5 + 2 * half)).logsumexp(0) / 20)


def leaving_a_ball(dim: int = 8) -> Case:
    """Time costs 3 until the unit ball is left. By Cole–Hopf, v = −log w, where Δw = 6w."""

    def exact(square: Tensor) -> Tensor:
        terms = [torch.ones_like(square)]
        for k in range(1, 30):
            terms.append(terms[-1] * 6 * square / (2 * k * (2 * k + dim - 2)))
        return -torch.stack(terms).sum(0).log()

    def value(x: Tensor) -> Tensor:
        return (exact(x.double().square().sum(1)) - exact(x.new_ones(1))).float()

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=0.5,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=1.0,
        running_cost=lambda t, x, u: 3 + u.square().sum(1) / 2,
        terminal=value,
        domain=drdm.Ball(1.0),
        start=drdm.Box(-0.3, 0.3),
    )
    x = drawn(uniform(dim, -0.3, 0.3))
    return Case(problem, x, value(x))


CASES: Builders = {
    "noisy_actuators_d6": noisy_actuators,
    "tracking_d40": partial(tracking, 40, 10),
    "many_controls_d5": partial(tracking, 5, 200),
    "sale_with_prices_d10": sale_with_prices,
    "separate_accounts_d8": separate_accounts,
    "reverting_premium_d2": reverting_premium,
    "dearest_calls_d6": dearest_calls,
    "sectors_d12": sectors,
    "production_d20": production,
    "fuel_d10": fuel,
    "pendulums_d6": pendulums,
    "radial_cost_d100": radial_cost,
    "leaving_a_ball_d8": leaving_a_ball,
}
