"""Investors and insurers who choose their risk."""

import math

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, uniform
from .control_answers import integrated


def saving() -> Case:
    """Consumption from wealth and a wage, without noise. The cost is 1/c."""
    start, patience = uniform(1, 0, 100), math.exp(-0.25)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=1,
        control_bounds=(1, 400),
        drift=lambda t, x, u: 0.05 * (x + 200) - u,
        diffusion=0.0,
        running_cost=lambda t, x, u: u.reciprocal(),
        terminal=lambda x: (x + 200).clamp(min=0.5).reciprocal(),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, (patience + 40 * (1 - patience)) ** 2 / (x + 200))


def volatile_portfolio() -> Case:
    """Pham, Warin and Germain's investor with exponential utility, among four stocks whose log
    volatilities revert to their means. The value is from Riccati's equation."""
    premium, mean = torch.tensor([1.5, 1.1, 2.0, 0.8]), torch.tensor([0.1, 0.2, 0.3, 0.4])
    noise, pull = torch.tensor([0.2, 0.15, 0.25, 0.31]), torch.tensor([1.0, 0.8, 1.1, 1.3])

    def gain(x: Tensor, u: Tensor, returns: Tensor) -> Tensor:
        return (u * x[:, 1:].exp() * returns).sum(1, keepdim=True)

    x = torch.cat([torch.ones(1), mean])[None]
    problem = drdm.ControlProblem(
        dim=5,
        horizon=1.0,
        control_dim=4,
        drift=lambda t, x, u: torch.cat(
            [gain(x, u, premium * x[:, 1:]), pull * (mean - x[:, 1:])], 1
        ),
        diffusion=drdm.Product(
            lambda t, x, u, xi: torch.cat([gain(x, u, xi[:, :4]), noise * xi[:, 4:]], 1), 8
        ),
        terminal=lambda x: torch.exp(-x[:, 0] / 2),
        start=x,
    )
    return Case(problem, x, 0.441769, {"control": (2 * premium * mean * (-mean).exp())[None]})


def mean_variance(assets: int = 20) -> Case:
    """Zhou and Li's squared distance from a target wealth, with correlated assets."""
    root = 0.2 * torch.linalg.cholesky(0.5 + 0.5 * torch.eye(assets))
    premium = torch.linspace(0.02, 0.06, assets)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=assets,
        drift=lambda t, x, u: (u @ premium)[:, None],
        diffusion=drdm.Product(lambda t, x, u, xi: (u @ root * xi).sum(1, keepdim=True), assets),
        terminal=lambda x: (x - 2).square(),
        start=drdm.Box(0.8, 1.2),
    )
    x, weights = drawn(uniform(1, 0.8, 1.2)), torch.cholesky_solve(premium[:, None], root).T
    value = (x - 2).square() * torch.exp(-weights @ premium)
    return Case(problem, x, value, {"control": (2 - x) * weights})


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


def long_only(assets: int = 12) -> Case:
    """Merton's investor with a risk aversion of 2, who consumes and may not sell short."""
    from scipy.optimize import nnls

    sizes = torch.linspace(0.15, 0.35, assets)
    root = torch.linalg.cholesky(sizes.outer(sizes) * (0.4 + 0.6 * torch.eye(assets)))
    premia = 0.04 + 0.02 * torch.arange(assets).sin()
    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=assets + 1,
        control_bounds=(0.0, math.inf),
        maximize=True,
        discount=0.03,
        drift=lambda t, x, u: x[:, 0] * (0.02 + u[:, 1:] @ premia - u[:, 0]),
        diffusion=drdm.Product(
            lambda t, x, u, xi: x[:, 0] * (u[:, 1:] @ root * xi).sum(1), noise_dim=assets
        ),
        running_cost=lambda t, x, u: -1 / (u[:, 0] * x[:, 0]),
        terminal=lambda x: -1 / x,
        start=drdm.Box(50.0, 200.0),
    )
    target = torch.linalg.solve(root, premia / 2)
    shares = torch.tensor(nnls(root.T.double().numpy(), target.double().numpy())[0]).float()
    rate = (0.03 + 0.02 + float(shares @ premia - (shares @ root).square().sum())) / 2
    annuity, x = 1 / rate + (1 - 1 / rate) * math.exp(-10 * rate), drawn(uniform(1, 50, 200))
    control = torch.cat([torch.tensor([1 / annuity]), shares]).expand(len(x), -1)
    return Case(problem, x, -(annuity**2) / x, {"control": control})


def insurer() -> Case:
    """Browne's least chance of ruin, for a surplus of which any amount may be invested."""
    rate = (0.2 + (0.2**2 + 0.5**2 * (0.06 / 0.2) ** 2) ** 0.5) / 0.5**2
    problem = drdm.ControlProblem(
        dim=1,
        horizon=math.inf,
        control_dim=1,
        drift=lambda t, x, u: 0.2 + 0.06 * u,
        diffusion=drdm.Product(lambda t, x, u, xi: 0.2 * u * xi[:, :1] + 0.5 * xi[:, 1:], 2),
        domain=drdm.Box(0.0, 4.0),
        boundary=drdm.Faces(1.0, math.exp(-4 * rate)),
        start=drdm.Box(0.2, 2.0),
    )
    x = drawn(uniform(1, 0.2, 2))
    return Case(problem, x, (-rate * x).exp(), {"control": 0 * x + 0.06 / 0.04 / rate})


def floating_rate() -> Case:
    """Logarithmic utility of consumption, with wealth and Vasicek's short rate as the state."""
    low, high = torch.tensor([50.0, 0.0]), torch.tensor([150.0, 0.06])
    problem = drdm.ControlProblem(
        dim=2,
        horizon=10.0,
        control_dim=2,
        control_bounds=([-math.inf, 0.0], math.inf),
        maximize=True,
        drift=lambda t, x, u: [x[:, 0] * x[:, 1] + 0.04 * u[:, 0] - u[:, 1], 0.015 - x[:, 1] / 2],
        diffusion=lambda t, x, u: [0.25 * u[:, 0], 0.01],
        running_cost=lambda t, x, u: u[:, 1].log(),
        terminal=lambda x: x[:, 0].log(),
        start=drdm.Box(low, high),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        weight = 11 - t  # of log wealth
        level = 0.015 * y[0] + weight * 0.16**2 / 2 - math.log(weight) - 1
        return torch.stack([weight - y[0] / 2, level])

    (slope, level), x = integrated(rate, torch.zeros(2), 10.0).tolist(), drawn(uniform(2, 0, 1))
    x = low + (high - low) * x
    control = x[:, :1] * torch.tensor([0.64, 1 / 11])
    return Case(problem, x, 11 * x[:, 0].log() + slope * x[:, 1] + level, {"control": control})


def heston_investor() -> Case:
    """A risk aversion of 4, and a stock with Heston's variance and a premium of twice that."""
    low, high = torch.tensor([0.8, 0.02]), torch.tensor([1.2, 0.08])

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        moves = [x[:, 0] * u[:, 0] * xi[:, 0], 0.3 * (0.8 * xi[:, 1] - 0.6 * xi[:, 0])]
        return x[:, 1:].clamp(min=0).sqrt() * torch.stack(moves, 1)

    problem = drdm.ControlProblem(
        dim=2,
        horizon=3.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: [x[:, 0] * (0.02 + 2 * u[:, 0] * x[:, 1]), 0.08 - 2 * x[:, 1]],
        diffusion=drdm.Product(shock, 2),
        terminal=lambda x: -(x[:, 0] ** -3) / 3,
        start=drdm.Box(low, high),
    )

    def rate(t: float, y: Tensor) -> Tensor:  # v = −x⁻³·exp(y₀·variance + y₁)/3
        slope = 0.045 * y[0] ** 2 - 2 * y[0] - 3 / 8 * (2 - 0.18 * y[0]) ** 2
        return torch.stack([slope, 0.08 * y[0] - 0.06])

    (slope, level), x = integrated(rate, torch.zeros(2), 3.0).tolist(), drawn(uniform(2, 0, 1))
    x = low + (high - low) * x
    value = -(x[:, 0] ** -3) * torch.exp(slope * x[:, 1] + level) / 3
    return Case(problem, x, value, {"control": 0 * x[:, :1] + (2 - 0.18 * slope) / 4})


def pension() -> Case:
    """A saver who pays in at a steady rate, with a risk aversion of 3 for the final sum."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: 0.02 * x + 0.04 * u + 1,
        diffusion=lambda t, x, u: 0.2 * u,
        terminal=lambda x: -(x**-2) / 2,
        start=drdm.Box(10.0, 30.0),
    )
    x = drawn(uniform(1, 10, 30))
    total = x - 50 * math.expm1(-0.2)  # with the payments that are still to come
    value = -(total**-2) / 2 * math.exp(-20 * (0.02 + 0.04 / 6))
    return Case(problem, x, value, {"control": total / 3})


def pair_trade() -> Case:
    """Exponential utility of trading a spread that reverts to 0, with wealth and the spread."""
    start = uniform(2, -0.5, 0.5)
    problem = drdm.ControlProblem(
        dim=2,
        horizon=1.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: -x[:, 1:] * torch.cat([u, torch.ones_like(u)], 1),
        diffusion=drdm.Product(lambda t, x, u, xi: xi * torch.cat([u, 1 + 0 * u], 1) / 2, 1),
        terminal=lambda x: -torch.exp(-x[:, 0]),
        start=start,
    )
    x = drawn(start)  # The exponent is −wealth − 2s·spread² − s²/4, with s the time that is left.
    value = -torch.exp(-x[:, 0] - 2 * x[:, 1] ** 2 - 0.25)
    return Case(problem, x, value, {"control": -8 * x[:, 1:]})


def changing_premia(assets: int = 4) -> Case:
    """Wealth under exponential utility, and stocks whose premia revert independently of them."""

    def start(n: int, generator: torch.Generator) -> Tensor:
        return 0.1 + 0.4 * torch.rand(n, 1 + assets, generator=generator)

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        return torch.cat([(u * xi[:, :assets]).sum(1, keepdim=True), 0.2 * xi[:, assets:]], 1)

    problem = drdm.ControlProblem(
        dim=1 + assets,
        horizon=1.0,
        control_dim=assets,
        maximize=True,
        drift=lambda t, x, u: torch.cat([(u * x[:, 1:]).sum(1, keepdim=True), 0.3 - x[:, 1:]], 1),
        diffusion=drdm.Product(shock, 2 * assets),
        terminal=lambda x: -torch.exp(-2 * x[:, 0]),
        start=start,
    )

    def rate(t: float, y: Tensor) -> Tensor:
        a, b, _ = y
        last = 0.3 * b + 0.04 * a - 0.02 * b**2
        return torch.stack([0.5 - 2 * a - 0.08 * a**2, 0.6 * a - b - 0.08 * a * b, last])

    (a, b, c), x = integrated(rate, torch.zeros(3), 1.0).tolist(), drawn(start)
    exponent = 2 * x[:, 0] + (a * x[:, 1:] ** 2 + b * x[:, 1:] + c).sum(1)
    return Case(problem, x, -torch.exp(-exponent), {"control": x[:, 1:] / 2})


def factor_investor(assets: int = 3) -> Case:
    """Shares of a wealth under a risk aversion of 2, in stocks whose premia revert."""
    low, high = torch.tensor([80.0] + [0.1] * assets), torch.tensor([120.0] + [0.5] * assets)

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([x[:, :1] * 0.2 * (u * x[:, 1:]).sum(1, True), 0.3 - x[:, 1:]], 1)

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        return 0.2 * torch.cat([x[:, :1] * (u * xi[:, :assets]).sum(1, True), xi[:, assets:]], 1)

    problem = drdm.ControlProblem(
        dim=1 + assets,
        horizon=2.0,
        control_dim=assets,
        maximize=True,
        drift=drift,
        diffusion=drdm.Product(shock, 2 * assets),
        terminal=lambda x: -1 / x[:, 0],
        start=drdm.Box(low, high),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        a, b, _ = y
        last = 0.3 * b + 0.04 * a - 0.02 * b**2
        return torch.stack([0.25 - 2 * a - 0.08 * a**2, 0.6 * a - b - 0.08 * a * b, last])

    a, b, c = integrated(rate, torch.zeros(3), 2.0).tolist()
    x = low + (high - low) * drawn(uniform(1 + assets, 0, 1))
    exponent = (a * x[:, 1:] ** 2 + b * x[:, 1:] + c).sum(1)
    return Case(problem, x, -torch.exp(-exponent) / x[:, 0], {"control": 2.5 * x[:, 1:]})


def no_leverage() -> Case:
    """An investor with a risk aversion of 1.5, who would borrow but may not."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=15.0,
        control_dim=2,
        control_bounds=([0.0, 0.0], [1.0, 2.0]),
        maximize=True,
        discount=0.02,
        drift=lambda t, x, u: x * (0.01 + 0.07 * u[:, :1] - u[:, 1:]),
        diffusion=lambda t, x, u: 0.18 * x * u[:, :1],
        running_cost=lambda t, x, u: -2 * (x * u[:, 1:]).rsqrt(),
        terminal=lambda x: -16 * x.rsqrt(),
        start=drdm.Box(2e4, 1e5),
    )
    rate, x = (0.02 + (0.08 - 0.75 * 0.18**2) / 2) / 1.5, drawn(uniform(1, 2e4, 1e5))
    annuity = 1 / rate + (4 - 1 / rate) * math.exp(-15 * rate)
    control = torch.tensor([1.0, 1 / annuity]).expand(len(x), 2)
    return Case(problem, x, -2 * annuity**1.5 * x.rsqrt(), {"control": control})


def reinsurer() -> Case:
    """The share of the risks that an insurer with exponential utility keeps, and its investment."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=4.0,
        control_dim=2,
        control_bounds=([0.0, -math.inf], [1.0, math.inf]),
        maximize=True,
        drift=lambda t, x, u: 0.03 * x - 0.1 + 0.4 * u[:, :1] + 0.05 * u[:, 1:],
        diffusion=drdm.Product(lambda t, x, u, xi: u[:, 0] * xi[:, 0] + u[:, 1] * xi[:, 1] / 4, 2),
        terminal=lambda x: -torch.exp(-0.6 * x),
        start=drdm.Box(0.0, 4.0),
    )
    slope, x = 0.6 * math.exp(0.12), drawn(uniform(1, 0, 4))
    level = 2 * (0.4**2 + 0.2**2) - 0.1 * (slope - 0.6) / 0.03
    control = torch.tensor([0.4, 0.8]).expand(len(x), 2) / slope
    return Case(problem, x, -torch.exp(-slope * x - level), {"control": control})


def three_stocks() -> Case:
    """A consumer with logarithmic utility, who invests in three correlated stocks."""
    premia = torch.tensor([0.03, 0.05, 0.06])
    sigma = torch.tensor([[0.2, 0.0, 0.0], [0.1, 0.25, 0.0], [0.12, 0.1, 0.3]])
    problem = drdm.ControlProblem(
        dim=1,
        horizon=20.0,
        control_dim=4,
        control_bounds=([-math.inf] * 3 + [0.0], math.inf),
        maximize=True,
        discount=0.05,
        drift=lambda t, x, u: x * (0.02 + u[:, :3] @ premia[:, None] - u[:, 3:]),
        diffusion=drdm.Product(lambda t, x, u, xi: x * (u[:, :3] @ sigma * xi).sum(1, True), 3),
        running_cost=lambda t, x, u: (x * u[:, 3:]).log(),
        terminal=lambda x: 5 * x.log(),
        start=drdm.Box(50.0, 200.0),
    )
    shares = torch.linalg.solve(sigma @ sigma.T, premia)
    growth = 0.02 + float(shares @ premia) / 2

    def rate(t: float, y: Tensor) -> Tensor:  # v = a·log x + b
        a, b = y
        return torch.stack([1 - 0.05 * a, growth * a - a.log() - 1 - 0.05 * b])

    a, b = integrated(rate, torch.tensor([5.0, 0.0]), 20.0).tolist()
    x, control = drawn(uniform(1, 50, 200)), torch.cat([shares, torch.tensor([1 / a])])
    return Case(problem, x, a * x.log() + b, {"control": control.expand(len(x), 4)})


def endowments(dim: int = 5) -> Case:
    """Several funds with risky returns, each spent under a risk aversion of 3."""
    returns, start = torch.linspace(0.02, 0.06, dim), uniform(dim, 8, 12)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=5.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        maximize=True,
        drift=lambda t, x, u: returns * x - u,
        diffusion=lambda t, x: 0.1 * x,
        running_cost=lambda t, x, u: -(u**-2).sum(1) / 2,
        terminal=lambda x: -4 * (x**-2).sum(1),
        start=start,
    )
    rates = 2 * (returns - 0.015) / 3
    annuities, x = 1 / rates + (2 - 1 / rates) * torch.exp(-5 * rates), drawn(start)
    return Case(problem, x, -(x**-2) @ annuities**3 / 2, {"control": x / annuities})


CASES: Builders = {
    "saving": saving,
    "pair_trade": pair_trade,
    "pension": pension,
    "long_only": long_only,
    "insurer": insurer,
    "floating_rate": floating_rate,
    "heston_investor": heston_investor,
    "no_leverage": no_leverage,
    "reinsurer": reinsurer,
    "factor_investor_d4": factor_investor,
    "separate_accounts_d8": separate_accounts,
    "reverting_premium_d2": reverting_premium,
    "sectors_d12": sectors,
    "changing_premia_d5": changing_premia,
    "volatile_portfolio": volatile_portfolio,
    "mean_variance": mean_variance,
    "endowments_d5": endowments,
    "three_stocks": three_stocks,
}
