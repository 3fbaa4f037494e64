"""Derivatives in parameters, against autograd of closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

import drdm_fast as drdm

ndtr = torch.special.ndtr
pytestmark = pytest.mark.filterwarnings("error::drdm_fast.AccuracyWarning")


def brownian(dim=1, **given):
    usual = {"horizon": 1.0, "diffusion": 1.0, "terminal": lambda x: x.square().mean(1)}
    return drdm.ParabolicProblem(dim=dim, start=0.0, **usual | given)


def black(spot, strike, variance):
    z = ((spot / strike).log() - variance / 2) / variance.sqrt()
    return spot * ndtr(z + variance.sqrt()) - strike * ndtr(z)


def call(vol, strike, horizon=1.0):
    return brownian(
        horizon=horizon, diffusion=lambda t, x: vol * x, terminal=lambda x: (x - strike).relu()
    )


def check(make, exact, at, tolerance, **parameters):
    """`exact` takes the parameters as tensors, and gives the values."""
    found = drdm.Family(make).sensitivities(*at, **parameters)
    leaves = tuple(torch.as_tensor(each, dtype=torch.float64) for each in parameters.values())
    truths = torch.autograd.functional.jacobian(lambda *p: exact(*p).view(-1), leaves)
    assert found.value.tolist() == pytest.approx(exact(*leaves).view(-1).tolist(), rel=tolerance)
    for name, truth in zip(parameters, truths, strict=True):
        miss = (found.by[name] - truth).norm()
        assert found.by[name].shape == truth.shape
        assert miss <= tolerance * truth.norm(), name
        assert miss <= max(3 * found.error[name].norm(), 0.003 * truth.norm()), name
    return found


def test_a_call_at_several_times():
    t, x = torch.tensor([0.0, 0.3, 0.6]), torch.tensor([90.0, 100.0, 110.0])

    def exact(vol, strike, horizon):
        return black(x, strike, vol**2 * (horizon - t))

    check(call, exact, (t, x), 0.005, vol=0.2, strike=100, horizon=1.0)


@pytest.mark.parametrize(
    ("normal", "origin"), [([1.0], 0), ([1.0], 300), ([1.0, 0.0], 0), ([1.0, 1.0], 0)]
)
def test_a_payoff_that_jumps_on_a_lattice(normal, origin):
    dim, normal = len(normal), torch.tensor(normal)
    x = torch.tensor([[-0.7], [0.1], [0.9]]).expand(-1, dim)

    def make(pull, noise, level):
        return brownian(
            dim, drift=pull, diffusion=noise, terminal=lambda x: 1.0 * (x @ normal > level - origin)
        )

    def exact(pull, noise, level):
        return ndtr(((x + pull) @ normal - level + origin) / noise / normal.norm())

    check(make, exact, (0.0, x), 0.005, pull=0.05, noise=0.8, level=0.3 + origin)


def test_a_parameter_that_goes_through_math_or_numpy():
    def make(variance, level):
        return brownian(diffusion=math.sqrt(variance), terminal=lambda x: np.cos(x) + level)

    with pytest.warns(RuntimeWarning, match="NumPy"):
        exact = lambda variance, level: (-variance / 2).exp() + level  # noqa: E731
        check(make, exact, (0.0, 0.0), 0.005, variance=0.5, level=0.0)


@pytest.mark.parametrize("dim", [1, 5])
def test_an_event_and_its_date(dim):
    def make(date, pay):
        event = drdm.Event(times=[date], pays=lambda t, x: pay * x.square().mean(1))
        return brownian(dim, events=[event])

    exact = lambda date, pay: 1 + pay * date  # noqa: E731
    check(make, exact, (0.0, [0.0] * dim), 0.005 if dim == 1 else 0.03, date=0.4, pay=2.0)


@pytest.mark.parametrize("dim", [1, 5])
def test_the_time_at_which_a_coefficient_switches(dim):
    def make(when, horizon):
        return brownian(dim, horizon=horizon, diffusion=lambda t, x: 1.0 + (t > when))

    exact = lambda when, horizon: when + 4 * (horizon - when)  # noqa: E731
    check(make, exact, (0.0, [0.0] * dim), 0.005 if dim == 1 else 0.03, when=0.37, horizon=1.0)


@pytest.mark.parametrize("dim", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_jumps(dim):
    def make(rate, size):
        return brownian(dim, jumps=drdm.Jumps(rate, lambda t, x, z: x + size * z))

    exact = lambda rate, size: 1 + rate * size**2  # noqa: E731
    check(make, exact, (0.0, [0.0] * dim), 0.005 if dim == 1 else 0.03, rate=2.0, size=0.6)


def test_the_position_of_an_edge():
    def make(radius, heat):
        return drdm.EllipticProblem(dim=2, diffusion=1.0, source=-heat, domain=drdm.Ball(radius))

    x = torch.tensor([[0.0, 0.0], [0.3, 0.4]])
    exact = lambda radius, heat: heat * (radius**2 - x.square().sum(1)) / 2  # noqa: E731
    check(make, exact, (x,), 0.005, radius=1.5, heat=3.0)


def test_a_rod_that_cools():
    def make(conductivity, length):
        return drdm.InitialValueProblem(
            dim=1,
            horizon=1.0,
            diffusion=(2 * conductivity) ** 0.5,
            initial=lambda x: (math.pi * x / length).sin(),
            domain=drdm.Box(0.0, length),
            start=drdm.Box(0.0, length),
        )

    t, x = torch.tensor([0.2, 0.5, 1.0]), torch.tensor([0.5, 1.0, 1.2])

    def exact(conductivity, length):
        return (math.pi * x / length).sin() * (-conductivity * (math.pi / length) ** 2 * t).exp()

    check(make, exact, (t, x), 0.005, conductivity=0.3, length=2.0)


@pytest.mark.parametrize("dim", [1, pytest.param(6, marks=pytest.mark.slow)])
def test_a_control_that_lies_on_its_bound(dim):
    def make(most, price):
        return drdm.ControlProblem(
            dim=dim,
            horizon=1.0,
            control_dim=dim,
            control_bounds=(-most, most),
            drift=lambda t, x, u: u,
            diffusion=0.3,
            running_cost=lambda t, x, u: price * u.square().mean(1),
            terminal=lambda x: x.mean(1),
            start=0.0,
        )

    exact = lambda most, price: 2 - most + price * most**2  # noqa: E731
    check(make, exact, (0.0, [2.0] * dim), 0.005 if dim == 1 else 0.03, most=0.5, price=0.2)


def test_a_perpetual_put():
    def make(vol, rate):
        return drdm.ParabolicProblem(
            dim=1,
            horizon=math.inf,
            drift=lambda t, x: rate * x,
            diffusion=lambda t, x: vol * x,
            discount=rate,
            exercise=lambda t, x: (10 - x).relu(),
            start=10.0,
        )

    def exact(vol, rate):
        power = 2 * rate / vol**2
        return 10 / (1 + power) * (power / (1 + power)) ** power

    check(make, exact, (0.0, 10.0), 0.005, vol=0.25, rate=0.04)


def counted(make):
    def counting(**parameters):
        counting.calls += 1
        return make(**parameters)

    counting.calls = 0
    return counting


@pytest.mark.parametrize("count", [24, 96])
def test_a_vector_on_a_lattice_takes_no_solve_for_each_entry(count):
    waves = torch.linspace(0.1, 2, count)
    make = counted(
        lambda heights: brownian(source=lambda t, x: -(waves * x).cos() @ heights, terminal=0.0)
    )
    x = torch.tensor([[0.0], [0.7]])

    def exact(heights):
        return ((waves * x).cos() * -(-(waves**2) / 2).expm1() * 2 / waves**2).double() @ heights

    check(make, exact, (0.0, x), 0.005, heights=torch.linspace(1, 2, count))
    assert make.calls < 12


@pytest.mark.parametrize("through", ["a constant", "a callback"])
def test_a_vector_in_many_dimensions_takes_no_walk_for_each_entry(through):
    make = counted(
        lambda vols: brownian(
            40, diffusion=vols if through == "a constant" else lambda t, x: vols + 0 * x
        )
    )
    exact = lambda vols: vols.square().mean()  # noqa: E731
    check(make, exact, (0.0, [0.0] * 40), 0.03, vols=torch.linspace(0.5, 1.5, 40))
    assert make.calls < 12


@pytest.mark.slow
@pytest.mark.parametrize("ball", [True, False])
def test_paths_without_a_horizon_take_no_walk_for_each_entry(ball):
    @counted
    def make(vols):
        if ball:
            return drdm.EllipticProblem(
                dim=14, domain=drdm.Ball(), diffusion=vols, source=-1.0, boundary=0.0
            )
        return drdm.ParabolicProblem(
            dim=14,
            horizon=math.inf,
            discount=1.0,
            drift=lambda t, x: -x,
            diffusion=vols,
            source=lambda t, x: -x.square().mean(1),
            start=0.0,
        )

    def exact(vols):
        return 0.86 / vols.square().sum() if ball else (0.01 + vols.square().mean()) / 3

    at = None if ball else 0.0, [[0.1] * 14]
    check(make, exact, at, 0.03, vols=torch.linspace(0.5, 1.5, 14))
    assert make.calls < 12


def test_a_variable_that_make_reads_may_change():
    market = {"strike": 100.0}
    family = drdm.Family(lambda vol: call(vol, market["strike"]))
    for market["strike"] in 100.0, 101.0:
        exact = black(torch.tensor(100.0), market["strike"], torch.tensor(0.04))
        assert float(family.value(0.0, 100.0, vol=0.2)) == pytest.approx(float(exact), rel=1e-3)


@pytest.mark.parametrize("members", [1, 2])
def test_a_change_that_no_sample_shows_is_noticed_too(members):
    strike = torch.tensor(0.0)
    family = drdm.Family(
        lambda vol: drdm.System([call(vol, strike)] * 2) if members > 1 else call(vol, strike)
    )
    for each in 220.0, 240.0:
        exact = black(torch.tensor(100.0).double(), strike.fill_(each), torch.tensor(0.04))
        value = family.value(0.0, 100.0, vol=0.2).flatten()[0]
        assert float(value) == pytest.approx(float(exact), rel=0.02)


def waves(sizes, x):
    return (x[:, :1] * math.pi * torch.arange(1, len(sizes) + 1) / 8).sin() @ sizes.to(x)


def wave_gains(sizes, speed, rate):
    """At x = 0.3: what `waves` gives, if a diffusion of this speed and a discount act on it."""
    k = math.pi * torch.arange(1, len(sizes) + 1) / 8
    return ((0.3 * k).sin() * sizes / (rate + (speed * k) ** 2 / 2)).sum()


def steady(dim):
    def make(sizes, speed):
        return drdm.EllipticProblem(
            dim=dim,
            diffusion=speed,
            domain=drdm.Box([0.0] * dim, [8.0] + [1.0] * (dim - 1)),
            boundary=drdm.Faces(*[[0.0] + [drdm.Flux(0.0)] * (dim - 1)] * 2),
            source=lambda x, v: 2 * v[:, 0] - waves(sizes, x),
        )

    return make, lambda sizes, speed: wave_gains(sizes, speed, 2.0), (None, [[0.3] * dim])


def perpetual(through_source=False):
    def make(sizes, speed):
        return drdm.ParabolicProblem(
            dim=1,
            horizon=math.inf,
            diffusion=speed,
            discount=2.0 - through_source,
            source=lambda t, x, v: (v[:, 0] if through_source else 0) - waves(sizes, x),
            start=0.0,
        )

    return make, lambda sizes, speed: wave_gains(sizes, speed, 2.0), (0.0, 0.3)


def regulator(horizon):
    """The cost is p·x² + u², for p the mean square of the sizes, and v stays √p·x² + c."""
    rate = 0.0 if horizon < math.inf else 1.0

    def gain(sizes):
        return (rate**2 / 4 + sizes.square().mean()).sqrt() - rate / 2

    def make(sizes, speed):
        closing = (
            {"terminal": lambda x: gain(sizes) * x.square()} if not rate else {"discount": rate}
        )
        return drdm.ControlProblem(
            dim=1,
            control_dim=1,
            horizon=horizon,
            drift=lambda t, x, u: u,
            diffusion=speed,
            running_cost=lambda t, x, u: sizes.square().mean() * x.square() + u.square(),
            start=0.0,
            **closing,
        )

    return make, lambda sizes, speed: gain(sizes) * (0.09 + speed**2), (0.0, 0.3)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(steady(1), id="elliptic"),
        pytest.param(steady(2), id="elliptic in two dimensions"),
        pytest.param(perpetual(), id="infinite horizon"),
        pytest.param(perpetual(True), id="a source that reads v"),
        pytest.param(regulator(1.0), id="control"),
        pytest.param(regulator(math.inf), id="control without end"),
    ],
)
def test_every_kind_of_lattice_has_an_adjoint(case):
    make, exact, at = case
    make = counted(make)
    check(make, exact, at, 0.005, sizes=torch.linspace(1.0, 0.2, 16), speed=torch.tensor(0.8))
    assert make.calls < 16


@pytest.mark.parametrize("dim", [1, 6])
def test_a_vector_that_autograd_follows_only_in_part(dim):
    def make(sizes):
        total = float(sizes.detach().sum())
        return brownian(dim, terminal=lambda x: total * x.square().mean(1) + sizes.square().sum())

    exact = lambda sizes: sizes.sum() + sizes.square().sum()  # noqa: E731
    check(
        make,
        exact,
        (0.0, [0.0] * dim),
        0.005 if dim == 1 else 0.03,
        sizes=torch.linspace(0.1, 0.5, 15),
    )


@pytest.mark.slow
def test_a_payoff_that_jumps_in_many_dimensions():
    def make(vols, strike):
        return brownian(5, diffusion=vols, terminal=lambda x: (x.sum(1) > strike).to(x))

    exact = lambda vols, strike: ndtr(-strike / vols.norm())  # noqa: E731
    check(make, exact, (0.0, [0.0] * 5), 0.03, vols=torch.linspace(0.5, 1.0, 5), strike=1.0)


@pytest.mark.parametrize("origin", [0.0, 1e-9, 300.0])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_neither_a_parameters_origin_nor_its_unit_matters(origin, unit):
    def make(place):
        return brownian(terminal=lambda x: (x - (place / unit - origin) + 1).sin())

    exact = lambda place: (1 - (place / unit - origin)).sin() * math.exp(-0.5)  # noqa: E731
    check(make, exact, (0.0, 0.0), 0.005, place=origin * unit)


def test_a_parameter_at_the_end_of_its_range():
    def make(rate):
        return brownian(discount=math.sqrt(rate) ** 2)

    check(make, lambda rate: (-rate).exp(), (0.0, 0.0), 0.005, rate=0.0)


def test_a_parameter_that_changes_nothing_is_never_silent():
    family = drdm.Family(lambda vol, spare: call(vol, 100.0))
    with pytest.warns(drdm.AccuracyWarning, match="spare changes nothing"):
        found = family.sensitivities(0.0, 100.0, vol=0.2, spare=1.0)
    assert found.by["spare"].tolist() == [0.0] and len(found.doubts) == 1


def test_arrays_give_arrays_and_words_have_no_derivative():
    family = drdm.Family(lambda vol, name: call(vol, 100.0))
    found = family.sensitivities(0.0, np.array([[95.0], [105.0]]), vol=0.2, name="call")
    assert isinstance(found.value, np.ndarray) and found.by.keys() == {"vol"}
    assert found.by["vol"].shape == found.error["vol"].shape == (2,)


def test_autograd_checks_the_value():
    family = drdm.Family(call, dtype="float64")
    x = torch.tensor([95.0, 110.0], dtype=torch.float64)
    leaves = [torch.tensor(p, dtype=torch.float64, requires_grad=True) for p in (0.2, 100.0, 1.0)]

    def value(vol, strike, horizon):
        return family.value(0.0, x, vol=vol, strike=strike, horizon=horizon)

    assert torch.autograd.gradcheck(value, leaves)
    ours = torch.autograd.grad(value(*leaves).sum(), leaves)
    exact = torch.autograd.grad(black(x, leaves[1], leaves[0] ** 2 * leaves[2]).sum(), leaves)
    assert torch.stack(ours).tolist() == pytest.approx(torch.stack(exact).tolist(), rel=2e-3)


def test_scipy_fits_the_value_with_its_default_steps():
    family = drdm.Family(call)
    x = torch.tensor([90.0, 100.0, 115.0])
    prices = black(x, 104.0, torch.tensor(0.3**2)).numpy()
    result = optimize.least_squares(
        lambda p: family.value(0.0, x.numpy(), vol=p[0], strike=p[1]) - prices, [0.2, 100.0]
    )
    assert result.x == pytest.approx([0.3, 104.0], rel=2e-3)


def test_values_stay_right_while_the_parameters_move_far():
    family = drdm.Family(call)
    for vol, strike in (0.1, 100.0), (0.11, 112.0), (0.6, 112.0), (0.62, 60.0), (0.05, 101.0):
        exact = black(torch.tensor(100.0), strike, torch.tensor(vol**2))
        found = family.value(0.0, 100.0, vol=vol, strike=strike)
        assert float(found) == pytest.approx(float(exact), rel=1e-3)


@pytest.mark.parametrize("through", ["a constant", "a callback"])
def test_a_plain_solve_points_to_the_family(through):
    vol = torch.tensor(0.5, requires_grad=True)
    problem = brownian(diffusion=vol if through == "a constant" else lambda t, x: vol + 0 * x)
    with pytest.warns(UserWarning, match="drdm.Family"):
        drdm.solve(problem, progress=False)


@pytest.mark.parametrize(
    ("make", "parameters", "message"),
    [
        (call, {"vol": 0.2, "strik": 1.0}, "unknown parameter 'strik'. Did you mean 'strike'"),
        (call, {"vol": 0.2}, "make needs a value for strike"),
        (call, {"vol": math.nan, "strike": 1.0}, "the parameter vol must be finite"),
        (lambda a: None, {"a": 1.0}, "make must return a problem, not NoneType"),
        (lambda a: 1 / 0, {"a": 1.0}, "make raised ZeroDivisionError"),
        (lambda dim: brownian(dim), {"dim": 1}, "dim has no derivative.*functools.partial"),
        (lambda a: brownian(horizon=a), {"a": 0.1}, r"t = 0.5 is outside \[0, 0.1\]"),
        (lambda a: brownian(horizon=a), {"a": 0.5}, "t = 0.5 must lie before the horizon"),
    ],
)
def test_bad_input_names_its_cause(make, parameters, message):
    with pytest.raises(drdm.InputError, match=message):
        drdm.Family(make).sensitivities(0.5, 1.0, **parameters)


def test_a_family_keeps_its_dimension():
    family = drdm.Family(lambda dim: brownian(dim), progress=False)
    family.solve(dim=1)
    with pytest.raises(drdm.InputError, match="dim is 2, after one with 1"):
        family.solve(dim=2)


def test_an_argument_that_its_owner_changes_is_solved_for_again():
    family = drdm.Family(lambda model, level: brownian(diffusion=model["noise"], source=-level))
    model = {"noise": 1.0}
    first = family.value(0.0, 0.0, model=model, level=1.0)
    assert family.value(0.0, 0.0, model=model, level=1.0) == first and len(family._anchors) == 1
    model["noise"] = 2.0
    assert family.value(0.0, 0.0, model=model, level=1.0).item() == pytest.approx(5, rel=1e-3)
