"""Systems and layered bodies whose answers come from closed forms or from SciPy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, optimize, sparse
from torch import Tensor

import drdm_fast as drdm


class Posed(NamedTuple):
    """`exact` is (n, members) `at` a time, if the problem has one, and n points."""

    problem: Any
    at: tuple[Any, ...]
    exact: np.ndarray

    def error(self, values: Any) -> float:
        """The relative L¹ error of the worst member."""
        misses = np.abs(np.reshape(np.asarray(values), self.exact.shape) - self.exact)
        return float((misses.sum(0) / np.abs(self.exact).sum(0)).max())


def points(dim: int, low: float, high: float) -> np.ndarray:
    return np.random.default_rng(3).uniform(low, high, (200, dim))


def slab_by_lines(cells: int, tolerance: float) -> np.ndarray:
    """`two_species` at 21 even points, by the method of lines. The cells are a multiple of 20."""
    inner = np.linspace(0, 1, cells + 1)[1:-1]
    rates = np.array([2e-3, 5e-3]) * cells**2

    def whole(u: np.ndarray) -> np.ndarray:
        return np.vstack([[1, 1], u.reshape(-1, 2), [0, 0]])

    def change(t: float, u: np.ndarray) -> np.ndarray:
        used = 0.1 * u[::2] * u[1::2] ** 2
        return (rates * np.diff(whole(u), 2, 0) - np.outer(used, [1, 2])).ravel()

    first = np.repeat(np.exp(-20 * inner), 2)
    options = {"rtol": tolerance, "atol": tolerance / 100, "ml": 2, "mu": 2, "mxstep": 10**5}
    return whole(integrate.odeint(change, first, [0, 10], tfirst=True, **options)[-1])[
        :: cells // 20
    ]


def two_species() -> Posed:
    """A + 2B → C in a slab that both enter from one side, after an example of DeepXDE."""

    def species(diffusivity: float, used: int) -> Any:
        return drdm.InitialValueProblem(
            dim=1,
            horizon=10.0,
            diffusion=drdm.Conductivity(diffusivity),
            reaction=lambda t, x, v: -0.1 * used * v[:, 0] * v[:, 1] ** 2,
            initial=lambda x: (-20 * x).exp(),
            domain=drdm.Box(0, 1),
            boundary=drdm.Faces(1.0, 0.0),
            start=drdm.Box(0, 1),
        )

    system = drdm.System([species(2e-3, 1), species(5e-3, 2)])
    return Posed(system, (10.0, np.linspace(0, 1, 21)[:, None]), slab_by_lines(4000, 1e-10))


def two_layers() -> Posed:
    """Glass under copper, which a heat flow of 200 enters from above."""
    problem = drdm.EllipticProblem(
        dim=2,
        diffusion=drdm.Conductivity(lambda x: torch.where(x[:, 1] > 0.5, 400.0, 1.38)),
        domain=drdm.Box(0, 1),
        boundary=drdm.Faces([drdm.Flux(0.0), 0.0], [drdm.Flux(0.0), drdm.Flux(0.5)]),
    )
    x = points(2, 0, 1)
    return Posed(problem, (x,), np.interp(x[:, 1:], [0, 0.5, 1], np.cumsum([0, 100 / 1.38, 0.25])))


def american_regimes() -> Posed:
    """A put under two regimes, by explicit differences in log x."""
    vols, rates, leaving = np.array([[0.6, 0.25], [0.08, 0.03], [4.0, 7.0]])

    def regime(own: int) -> Any:
        return drdm.ParabolicProblem(
            dim=1,
            horizon=1.0,
            drift=lambda t, x: rates[own] * x,
            diffusion=lambda t, x: vols[own] * x,
            discount=rates[own],
            source=lambda t, x, v: leaving[own] * (v[:, own] - v[:, 1 - own]),
            terminal=lambda x: (10 - x).relu(),
            exercise=lambda t, x: (10 - x).relu(),
            start=drdm.Box(7, 13),
        )

    logs, gap = np.linspace(-3, 3, 1201, retstep=True)
    payoff = np.maximum(10 - 10 * np.exp(logs), 0)[:, None]
    v, steps = np.tile(payoff, 2), 30000
    for _ in range(steps):
        change = vols**2 / 2 * np.diff(v, 2, 0) / gap**2
        change += (rates - vols**2 / 2) * (v[2:] - v[:-2]) / (2 * gap)
        change += (leaving * (v[:, ::-1] - v) - rates * v)[1:-1]
        v[1:-1] = np.maximum(v[1:-1] + change / steps, payoff[1:-1])
    system = drdm.System([regime(0), regime(1)])
    return Posed(system, (0.0, 10 * np.exp(logs[530:652, None])), v[530:652])


def decay_chain() -> Posed:
    """Four nuclides in a closed square, of which the second lives very briefly."""
    diffusivities = torch.tensor([0.02, 0.3, 0.05, 0.1])
    decays = torch.tensor([0.7, 5000.0, 2.0, 0.0])
    chain = decays[:-1].diag(-1) - decays.diag()

    def mode(x: Tensor) -> Tensor:
        return (math.pi * x[:, 0]).cos() * (2 * math.pi * x[:, 1]).cos()

    def nuclide(own: int) -> Any:
        return drdm.InitialValueProblem(
            dim=2,
            horizon=0.5,
            diffusion=drdm.Conductivity(float(diffusivities[own])),
            reaction=lambda t, x, v: v @ chain[own].to(v),
            initial=0.0 if own else lambda x: 1 + mode(x),
            domain=drdm.Box(0, 1),
            boundary=drdm.Flux(0.0),
            start=drdm.Box(0, 1),
        )

    x = points(2, 0, 1)
    level, height = (
        ((chain - waves * math.pi**2 * diffusivities.diag()).double() / 2).matrix_exp()[:, 0]
        for waves in (0, 5)
    )
    exact = level + mode(torch.tensor(x))[:, None] * height
    return Posed(drdm.System([nuclide(k) for k in range(4)]), (0.5, x), exact.numpy())


def brusselator() -> Posed:
    """An oscillating reaction between fixed ends, by the method of lines."""

    def rates(a: Any, b: Any) -> tuple[Any, Any]:
        return 1 + a * a * b - 4 * a, 3 * a - a * a * b

    def species(own: int, initial: Any, edge: float) -> Any:
        return drdm.InitialValueProblem(
            dim=1,
            horizon=10.0,
            diffusion=drdm.Conductivity(0.02),
            reaction=lambda t, x, v: rates(*v.T)[own],
            initial=initial,
            domain=drdm.Box(0, 1),
            boundary=edge,
            start=drdm.Box(0, 1),
        )

    x = np.linspace(0, 1, 1001)[1:-1]

    def change(t: float, u: np.ndarray) -> np.ndarray:
        both = u.reshape(-1, 2)
        bends = np.diff(np.vstack([[1, 3], both, [1, 3]]), 2, 0)
        return (2e4 * bends + np.stack(rates(*both.T), 1)).ravel()

    first = np.stack([1 + np.sin(2 * np.pi * x), 3 + 0 * x], 1).ravel()
    band = sparse.diags([1.0] * 5, range(-2, 3), (len(first),) * 2)
    end = integrate.solve_ivp(change, (0, 10), first, "BDF", jac_sparsity=band, rtol=1e-8).y[:, -1]
    members = [species(0, lambda x: 1 + (2 * math.pi * x).sin(), 1.0), species(1, 3.0, 3.0)]
    return Posed(drdm.System(members), (10.0, x[::5, None]), end.reshape(-1, 2)[::5])


def regime_bond_d12(dim: int = 12) -> Posed:
    """The short rate is the mean of twelve factors, whose level and noise switch among three
    regimes. Each price is A(t)·exp(−B(t)·x)."""
    speeds = np.linspace(0.2, 1.5, dim)
    levels, vols = np.array([[0.02, 0.1, 0.3], [0.05, 0.1, 0.25]])
    switching = np.array([[-0.5, 0.4, 0.1], [0.3, -0.6, 0.3], [0.2, 0.8, -1.0]])

    def regime(own: int) -> Any:
        return drdm.ParabolicProblem(
            dim=dim,
            horizon=3.0,
            drift=lambda t, x: x.new_tensor(speeds) * (levels[own] - x),
            diffusion=vols[own],
            discount=lambda t, x: x.mean(1),
            source=lambda t, x, v: -v @ v.new_tensor(switching[own]),
            terminal=1.0,
            start=drdm.Box(-0.1, 0.3),
        )

    def loads(left: float) -> np.ndarray:
        return -np.expm1(-speeds * left) / speeds / dim

    def change(left: float, a: np.ndarray) -> np.ndarray:
        b = loads(left)
        return switching @ a + (vols**2 * (b @ b) / 2 - levels * (speeds @ b)) * a

    heights = integrate.solve_ivp(change, (0, 3), np.ones(3), rtol=1e-10, atol=1e-12).y[:, -1]
    x = points(dim, -0.1, 0.3)
    exact = np.exp(-x @ loads(3.0))[:, None] * heights
    return Posed(drdm.System([regime(k) for k in range(3)]), (0.0, x), exact)


def inclusion() -> Posed:
    """A disc that conducts eight times as well as the plate around it, in a uniform gradient."""

    def exact(x: Tensor) -> Tensor:
        return x[:, :1] * (1 - 7 / 9 * 0.16 / x.square().sum(1, True).clamp(min=0.16))

    problem = drdm.EllipticProblem(
        dim=2,
        diffusion=drdm.Conductivity(lambda x: torch.where(x.norm(dim=1) < 0.4, 8.0, 1.0)),
        domain=drdm.Box(-1, 1),
        boundary=exact,
    )
    x = points(2, -1, 1)
    return Posed(problem, (x,), exact(torch.tensor(x)).numpy())


def furnace_wall() -> Posed:
    """k = 1 + v/1000 between a face at 1400 K and one that radiates. ∫k dv is linear in x."""

    def lost(v: Any) -> Any:
        return 4.5e-8 * (v**4 - 300.0**4)

    def integral(v: float) -> float:
        return v + v * v / 2000

    problem = drdm.EllipticProblem(
        dim=1,
        diffusion=drdm.Conductivity(lambda x, v: 1 + v / 1000),
        domain=drdm.Box(0, 0.25),
        boundary=drdm.Faces(1400.0, drdm.Flux(lambda x, v: -lost(v) / (1 + v / 1000))),
    )
    cold = optimize.brentq(lambda v: integral(1400) - integral(v) - lost(v) / 4, 300, 1400)
    x = points(1, 0, 0.25)
    return Posed(problem, (x,), 1000 * (np.sqrt(1 + (integral(1400) - lost(cold) * x) / 500) - 1))


UNSEEN: dict[str, Callable[[], Posed]] = {
    case.__name__: case
    for case in (
        american_regimes,
        decay_chain,
        brusselator,
        regime_bond_d12,
        inclusion,
        furnace_wall,
    )
}
