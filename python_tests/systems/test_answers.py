"""Systems with no settings, against closed forms."""

import math

import pytest
import torch

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.paths.grid import time_grid
from drdm_fast.paths.scheme import Scheme
from drdm_fast.survey.coupling import Coupling

pytestmark = pytest.mark.filterwarnings("error::drdm_fast.AccuracyWarning")
slow = pytest.mark.slow


def points(dim, low=-1.0, high=1.0):
    return low + (high - low) * torch.rand(100, dim, generator=torch.Generator().manual_seed(2))


def errors(system, x, exact, **settings):
    solution = drdm.solve(system, progress=False, **settings)
    at = (
        ()
        if system.kind == "elliptic"
        else (system.horizon if system.kind == "initial-value" else 0.0,)
    )
    return ((solution.value(*at, x) - exact).abs().sum(0) / exact.abs().sum(0)), solution


def switching(dim, rate, spreads=(0.4, 1.0)):
    """cos x keeps its shape, and its heights follow a linear system."""
    q = rate * torch.tensor([[-1.0, 1.0], [2.0, -2.0]])
    system = drdm.System(
        [
            drdm.ParabolicProblem(
                dim=dim,
                horizon=1.0,
                diffusion=spread,
                source=lambda t, x, v, row=row: -v @ row,
                terminal=lambda x, k=k: (1 + k) * x.cos().mean(1),
                start=drdm.Box(-1, 1),
            )
            for k, (spread, row) in enumerate(zip(spreads, q, strict=True))
        ]
    )
    heights = (q - torch.tensor(spreads).square().diag() / 2).double().matrix_exp()
    return system, lambda x: x.cos().mean(1, True) * (heights @ heights.new_tensor([1, 2]))


@pytest.mark.parametrize(
    ("dim", "limit"), [(1, 5e-4), (2, 5e-4), pytest.param(6, 1e-2, marks=slow)]
)
def test_regimes_that_switch(dim, limit):
    system, exact = switching(dim, 1.0)
    assert errors(system, points(dim), exact(points(dim)))[0].max() < limit


def test_a_fast_exchange_costs_little_more():
    works = []
    for rate in 1.0, 1000.0:
        system, exact = switching(1, rate)
        misses, solution = errors(system, points(1), exact(points(1)))
        assert misses.max() < 1e-3
        works.append(solution.summary["work"])
    assert works[1] < 4 * works[0]


@pytest.mark.slow
def test_a_fast_exchange_in_many_dimensions_takes_few_steps(tmp_path):
    system, exact = switching(6, 1000.0)
    x = points(6)
    misses, solution = errors(system, x, exact(x), out=tmp_path)
    assert misses.max() < 5e-3
    assert solution[0].summary["last_stage"]["time_steps"] <= 32
    # Long before one of those steps is over, the data have come to their balance.
    balanced = 4 / 3 * x.cos().mean(1, True)
    assert (solution.value(0.99, x) / balanced - 1).abs().mean() < 0.01
    refined = drdm.load(tmp_path, problem=system).refine(0.0, x[:2], tolerance=2e-3)
    assert (refined.value / exact(x[:2]) - 1).abs().max() < 5e-3


@pytest.mark.parametrize("spreads", [(0.7, 0.7), (0.4, 1.0)])
@pytest.mark.parametrize("rate", [1.0, 1000.0])
def test_joint_paths_find_the_value_from_a_wrong_one(rate, spreads):
    system, exact = switching(4, rate, spreads)
    coupling = Coupling(system, torch.device("cpu"), torch.float32)
    joint = coupling.joint(dict.fromkeys((0, 1), Scheme(32)))
    assert len(joint.kinds) == len(set(spreads))
    x = points(4)[:1]
    grid = time_grid(coupling.outlines[0], 32)
    for member in 0, 1:
        with torch.no_grad():  # The partners hold the terminal functions.
            samples = joint.values(member, grid, x.repeat(4000, 1), ops.Key(mirror=True), 1)
        assert float(samples.mean()) == pytest.approx(float(exact(x)[0, member]), rel=0.01)


@pytest.mark.slow
def test_a_stiff_reaction_in_many_dimensions():
    """a − b diffuses freely, and a·b is 1."""
    shared = {"dim": 8, "reaction": lambda t, x, v: 1e3 * (1 - v[:, 0] * v[:, 1])}
    a = rod(initial=lambda x: 3 + x.cos().mean(1), **shared)
    b = rod(initial=lambda x: 1 + x.sin().mean(1) / 2, **shared)
    x = points(8)
    half = 1 + math.exp(-0.125) * (x.cos() - x.sin() / 2).mean(1, True) / 2
    exact = (half.square() + 1).sqrt() + torch.cat([half, -half], 1)
    assert errors(drdm.System([a, b]), x, exact, aim="value")[0].max() < 2e-3


def test_a_fast_exchange_that_cannot_be_solved_at_once_is_refused():
    with pytest.raises(drdm.InputError, match=r"exchange 1.41e.03 times"):
        drdm.solve(switching(6, 1000.0)[0], method="network", progress=False)


def rod(**given):
    usual = {"dim": 1, "horizon": 1.0, "diffusion": 0.5, "start": drdm.Box(-1, 1)}
    return drdm.InitialValueProblem(**usual | given)


def test_a_trace_species_is_as_right_as_the_bulk():
    bulk = rod(initial=lambda x: 1e3 * (2 + x.cos()))
    trace = rod(initial=0.0, reaction=lambda t, x, v: 1e-12 * v[:, 0] - 3 * v[:, 1])
    x, decay = points(1), math.exp(-0.125)
    made = 2 * -math.expm1(-3) / 3 + x.cos() * decay * -math.expm1(-3) / 3
    exact = torch.cat([1e3 * (2 + decay * x.cos()), 1e-9 * made], 1)
    assert errors(drdm.System([bulk, trace]), x, exact)[0].max() < 5e-4


def test_an_instant_reaction_leaves_only_the_excess():
    """a − b diffuses freely."""

    def used(t, x, v):
        return -1e6 * v[:, 0] * v[:, 1]

    a = rod(initial=lambda x: 3 + x.cos(), reaction=used)
    b = rod(initial=lambda x: 1 + x.sin() / 2, reaction=lambda t, x, v: used(t, x, v) + 1.0)
    x = points(1)
    excess = 1 + math.exp(-0.125) * (x.cos() - x.sin() / 2)
    exact = torch.cat([excess, 1e-6 / excess], 1)
    assert errors(drdm.System([a, b]), x, exact, aim="value")[0].max() < 2e-3


@pytest.mark.parametrize("rate", [3.0, 1000.0])
@pytest.mark.parametrize("dim", [1, 2])
def test_two_phases_that_trade_heat_in_a_steady_state(dim, rate):
    def mode(x):
        return (math.pi * x).sin().prod(1)

    def phase(own, k, heat):
        return drdm.EllipticProblem(
            dim=dim,
            domain=drdm.Box(0, 1),
            diffusion=(2 * k) ** 0.5,
            source=lambda x, v: rate * (v[:, own] - v[:, 1 - own]) - heat * mode(x),
        )

    matrix = dim * math.pi**2 * torch.tensor([1.0, 0.2]).diag() + rate * (2 * torch.eye(2) - 1)
    x = points(dim, 0, 1)
    exact = mode(x)[:, None] * matrix.inverse()[:, 0]
    assert errors(drdm.System([phase(0, 1.0, 1.0), phase(1, 0.2, 0.0)]), x, exact)[0].max() < 1e-3


@pytest.mark.parametrize(("dim", "limit"), [(1, 1e-3), pytest.param(5, 1e-2, marks=slow)])
def test_a_control_under_regimes(dim, limit):
    """v = p·|x|² + c in each, and both follow Riccati's equations."""
    from scipy.integrate import solve_ivp

    prices = 0.5, 2.0

    def regime(own):
        return drdm.ControlProblem(
            dim=dim,
            horizon=1.0,
            control_dim=dim,
            drift=lambda t, x, u: u,
            diffusion=0.5,
            running_cost=lambda t, x, u, v: (
                prices[own] * u.square().sum(1) + v[:, 1 - own] - v[:, own]
            ),
            terminal=lambda x: x.square().sum(1),
            start=drdm.Box(-1, 1),
        )

    def change(s, y):
        p, c = y[:2], y[2:]
        return [*(p[::-1] - p - p**2 / prices), *(c[::-1] - c + dim * p / 4)]

    ends = torch.tensor(solve_ivp(change, (0, 1), [1, 1, 0, 0], rtol=1e-9).y[:, -1]).float()
    x = points(dim)
    exact = x.square().sum(1, True) * ends[:2] + ends[2:]
    misses, solution = errors(drdm.System([regime(0), regime(1)]), x, exact)
    assert misses.max() < limit
    best = -x[:, None] * (ends[:2] / torch.tensor(prices))[:, None]
    assert (solution.control(0.0, x) - best).norm() < 5 * limit * best.norm()


def test_each_member_has_its_own_events_and_exercise():
    shared = {"dim": 1, "horizon": 1.0, "diffusion": 0.3, "terminal": 0.0, "start": 0.0}
    coupon = drdm.ParabolicProblem(events=[drdm.Event(0.37, pays=2.0)], **shared)
    # It earns the first member's value as an income, or takes 0.5 on one date.
    reader = drdm.ParabolicProblem(
        source=lambda t, x, v: -v[:, 0], exercise=lambda t, x: 0.5, exercise_times=[0.2], **shared
    )
    exact = torch.tensor([[2.0, 0.4 + 0.5]])
    assert errors(drdm.System([coupon, reader]), torch.zeros(1, 1), exact)[0].max() < 1e-3


def test_regimes_without_a_horizon():
    def regime(own, spread):
        return drdm.ParabolicProblem(
            dim=1,
            horizon=math.inf,
            diffusion=spread,
            discount=0.5,
            source=lambda t, x, v: v[:, own] - v[:, 1 - own] - 2 - x[:, 0].cos(),
            start=drdm.Box(-1, 1),
        )

    heights = torch.tensor([[1.5 + 0.08, -1], [-1, 1.5 + 0.5]]).inverse().sum(1)
    x = points(1)
    system = drdm.System([regime(0, 0.4), regime(1, 1.0)])
    assert errors(system, x, 4 + x.cos() * heights)[0].max() < 2e-3


def test_members_that_meet_only_on_an_edge():
    """What leaves the first at x = 1 enters the second."""

    def layer(held, sign):
        flux = drdm.Flux(lambda x, v: sign * 2 * (v[:, 1] - v[:, 0]))
        return drdm.EllipticProblem(
            dim=1, diffusion=1.0, domain=drdm.Box(0, 1), boundary=drdm.Faces(held, flux)
        )

    x = points(1, 0, 1)
    exact = torch.cat([6 - 2 * x, 1 + 2 * x], 1)
    assert errors(drdm.System([layer(6.0, 1), layer(1.0, -1)]), x, exact)[0].max() < 1e-3


def test_a_member_may_conduct_through_layers():
    k = drdm.Conductivity(lambda x: torch.where(x < 0.5, 1.0, 3.0))
    shared = {"dim": 1, "domain": drdm.Box(0, 1)}
    heat = drdm.EllipticProblem(
        diffusion=k, source=lambda x, v: v[:, 1] - x[:, 0], boundary=lambda x: x, **shared
    )
    line = drdm.EllipticProblem(diffusion=1.0, boundary=lambda x: x, **shared)
    x = points(1, 0, 1)
    exact = torch.cat([1.5 * x.clamp(max=0.5) + (x - 0.5).relu() / 2, x], 1)
    assert errors(drdm.System([heat, line]), x, exact)[0].max() < 1e-3


@pytest.mark.parametrize("dim", [1, 5])
def test_uncoupled_copies_give_the_single_answer(dim):
    def single(column):
        return rod(
            dim=dim,
            initial=lambda x: x.cos().mean(1),
            reaction=lambda t, x, v: -(v[:, column] ** 2),
        )

    alone = drdm.solve(single(0), aim="value", progress=False)
    copies = drdm.solve(drdm.System([single(k) for k in range(3)]), aim="value", progress=False)
    x = points(dim)
    assert torch.allclose(copies.value(1.0, x), alone.value(1.0, x)[:, None], atol=1e-5)
    assert copies.summary["work"] <= 3.001 * alone.summary["work"]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([], "takes a list of problems"),
        ([rod(initial=1), 3], "member 1 must be a problem, not int"),
        (
            {"a": rod(initial=1), "b": rod(initial=1, dim=2)},
            "member 'b' has the dim 2, but member 'a' has 1",
        ),
        ([rod(initial=1), rod(initial=1, horizon=2)], "member 1 has the horizon 2"),
        ([rod(initial=1), rod(initial=1, domain=drdm.Box(-1, 1))], "member 1 has another domain"),
        (
            {"a": rod(initial=1), "b": rod(initial=1, reaction=lambda t, x, v: -v)},
            r"member 'b': reaction returned shape \(\d+, 2\)",
        ),
        (
            [rod(initial=1, reaction=lambda t, x, v: v[:, 2]), rod(initial=1)],
            "member 0: reaction.*IndexError",
        ),
    ],
)
def test_bad_input_names_the_member_and_the_cause(members, message):
    with pytest.raises(drdm.InputError, match=message):
        drdm.solve(drdm.System(members), progress=False)
