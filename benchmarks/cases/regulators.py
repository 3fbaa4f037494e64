"""Control of linear dynamics at a quadratic cost."""

import runpy
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, in_dimensions, normal, uniform
from .control_answers import integrated, riccati


def regulator(a: Tensor, q: Tensor, g: Tensor, sigma: float = 1.0) -> Case:
    """dX = (AX + u) dt + σ dB with cost ½|u|² + XᵀQX, by the Riccati equation's linear form."""
    dim, steps = len(a), 100
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: torch.addmm(u, x, a.T),
        diffusion=sigma,
        running_cost=lambda t, x, u: (u.square() / 2 + x * (x @ q)).sum(1),
        terminal=lambda x: (x * (x @ g)).sum(1),
        start=normal(dim),
    )
    generator = torch.cat([torch.cat([-a, 2 * torch.eye(dim)], 1), torch.cat([q, a.T], 1)]).double()
    flow, forms = torch.linalg.matrix_exp(generator / steps), [g.double()]
    for _ in range(steps):
        below, above = (flow[:, :dim] + flow[:, dim:] @ forms[-1]).split(dim)
        forms.append(torch.linalg.solve(below, above, left=False))
    traces = torch.stack([form.trace() for form in forms])
    simpson = (traces[:-1:2] + 4 * traces[1::2] + traces[2::2]).sum() / (3 * steps)
    x = drawn(normal(dim))
    pulled = x @ forms[-1].float()
    return Case(problem, x, (pulled * x).sum(1) + sigma**2 * simpson, {"control": -2 * pulled})


def coupled_lq(dim: int = 200) -> Case:
    a, root = (drawn(normal(dim, dim**-0.5), dim, seed) for seed in (1, 2))
    return regulator(a - torch.eye(dim) / 2, root @ root.T / 2, torch.eye(dim) / 2)


def linear_quadratic() -> Case:
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/linear_quadratic.py"))
    x, t = drawn(normal(50)), torch.zeros(1, 1)
    return Case(
        example["problem"], x, example["exact"](t, x), {"control": example["exact_control"](t, x)}
    )


def systemic_risk(dim: int) -> Case:
    """Carmona, Fouque and Sun's banks, whose lending one planner sets. Riccati's equation is
    scalar here, and gives the two constants."""

    def lack(x: Tensor) -> Tensor:
        return x.mean(1, keepdim=True) - x

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u.add(lack(x), alpha=0.6),
        diffusion=1.0,
        running_cost=lambda t, x, u: (u * (u / 2 - 0.8 * lack(x)) + lack(x).square()).mean(1),
        terminal=lambda x: lack(x).square().mean(1),
        start=drdm.Box(-1.0, 1.0),
    )
    x, form, level = drawn(uniform(dim, -1, 1)), 0.2255514, 0.3869617
    value = form * lack(x).square().mean(1) + level * (1 - 1 / dim)
    return Case(problem, x, value, {"control": (0.8 + 2 * form) * lack(x)})


def chain_of_rates(dim: int, horizon: float, penalty: float, sigma: float) -> Case:
    """Each coordinate is the rate of the one before, and the control is that of the last."""
    eye = torch.eye(dim)
    matrices = {"a": eye.roll(1, 1).triu(), "b": eye[:, -1:], "q": eye, "r": eye[:1, :1] / 2}
    x = drawn(uniform(dim, -1, 1))
    return riccati(matrices | {"g": penalty * eye}, horizon, sigma, x, drdm.Box(-1.0, 1.0))


def plant(dim: int, controls: int, horizon: float, sigma: float, point: bool = False) -> Case:
    """An unstable linear plant, whose controls differ in their units by up to 10⁴."""
    a, b = drawn(normal(dim, dim**-0.5), dim, 3), drawn(normal(controls), dim, 4)
    units, eye = torch.logspace(-2, 2, controls), torch.eye(dim)
    matrices = {"a": a, "b": b * units, "q": eye, "r": units.square().diag(), "g": eye}
    x = drawn(normal(dim), 1 if point else 200)
    return riccati(matrices, horizon, sigma, x, x if point else normal(dim))


def steep_target(dim: int = 10) -> Case:
    eye = torch.eye(dim)
    matrices = {"a": -eye / 2, "b": eye, "q": 0 * eye, "r": eye, "g": 500 * eye}
    return riccati(matrices, 1.0, 0.2, drawn(normal(dim)), normal(dim))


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


def rooms(dim: int = 24) -> Case:
    """A day of heating a row of rooms by six heaters, in seconds, kelvins and watts."""
    eye = torch.eye(dim)
    walls = eye.roll(1, 1).triu() + eye.roll(-1, 1).tril()
    a, b = 5e-5 * (walls - walls.sum(1).diag()) - 1e-5 * eye, 2e-7 * eye[:, 1::4]
    matrices = {"a": a, "b": b, "q": eye / 3600, "r": 1e-9 * eye[:6, :6], "g": eye}
    return riccati(matrices, 86400.0, 2e-3, drawn(uniform(dim, -6, 2)), drdm.Box(-6.0, 2.0))


def platoon(cars: int = 10) -> Case:
    """Gaps and speeds of cars that follow each other. Noise acts on the speeds alone."""
    eye, zero = torch.eye(cars), torch.zeros(cars, cars)
    a = torch.cat(
        [torch.cat([zero, eye.roll(-1, 1).tril() - eye], 1), torch.cat([zero, -eye / 5], 1)]
    )
    q, sigma = torch.block_diag(eye, eye / 2), torch.tensor([0, 0.3]).repeat_interleave(cars)
    matrices = {"a": a, "b": torch.cat([zero, eye]), "q": q, "r": 2 * eye, "g": q}
    return riccati(matrices, 8.0, sigma, drawn(normal(2 * cars, 2.0)), normal(2 * cars, 2.0))


def swaying_tower(floors: int = 8) -> Case:
    """The positions and speeds of a building's floors, with actuators on two of them."""
    eye, zero = torch.eye(floors), torch.zeros(floors, floors)
    springs = 2 * eye - torch.ones(floors - 1).diag(1) - torch.ones(floors - 1).diag(-1)
    matrices = {
        "a": torch.cat([torch.cat([zero, eye], 1), torch.cat([-4 * springs, -0.1 * eye], 1)]),
        "b": torch.cat([zero, eye])[:, [2, floors - 1]],
        "q": torch.block_diag(4 * springs, eye),
        "r": 0.2 * torch.eye(2),
        "g": torch.block_diag(zero, zero),
    }
    start, noise = normal(2 * floors, 0.5), torch.tensor([0.0, 0.3]).repeat_interleave(floors)
    return riccati(matrices, 4.0, noise, drawn(start), start)


def consensus(dim: int = 60) -> Case:
    """Agents on a ring who should agree with their neighbours, and every third can be steered."""
    eye = torch.eye(dim)
    ring = 2 * eye - eye.roll(1, 0) - eye.roll(-1, 0)
    matrices = {"a": -ring / 2, "b": eye[:, ::3], "q": ring + eye / 10, "r": eye[:20, :20] / 2}
    return riccati(matrices | {"g": eye}, 2.0, 0.3, drawn(normal(dim)), normal(dim))


def rod_with_heaters(dim: int = 32) -> Case:
    """The temperatures along a rod, which is heated or cooled at four places."""
    eye = torch.eye(dim)
    conduction = 2 * (torch.ones(dim - 1).diag(1) + torch.ones(dim - 1).diag(-1) - 2 * eye)
    matrices = {"a": conduction, "b": 2 * eye[:, 4::8], "q": eye, "r": eye[:4, :4], "g": 0 * eye}
    return riccati(matrices, 2.0, 0.3, drawn(normal(dim)), normal(dim))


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


CASES: Builders = {
    **in_dimensions(inspected_regulator, 1, 8),
    **in_dimensions(kicked_regulator, 1, 6),
    "coupled_lq_d200": coupled_lq,
    "linear_quadratic": linear_quadratic,
    "noisy_actuators_d6": noisy_actuators,
    "tracking_d40": partial(tracking, 40, 10),
    "many_controls_d5": partial(tracking, 5, 200),
    "swaying_tower_d16": swaying_tower,
    "rooms_d24": rooms,
    "platoon_d20": platoon,
    "systemic_risk_d10": partial(systemic_risk, 10),
    "systemic_risk_d100": partial(systemic_risk, 100),
    "docking_d2": partial(chain_of_rates, 2, 2.0, 100.0, 0.0),
    "chain_of_rates_d3": partial(chain_of_rates, 3, 3.0, 1.0, 0.3),
    "unstable_plant_d8": partial(plant, 8, 3, 6.0, 0.5),
    "quiet_plant_d12": partial(plant, 12, 4, 2.0, 0.0, point=True),
    "steep_target_d10": steep_target,
    "consensus_d60": consensus,
    "rod_with_heaters_d32": rod_with_heaters,
}
