"""Ordinary ways to write a callback are read as meant, and ambiguous ones are refused."""

import functools
import math
import random

import numpy as np
import pytest
import torch
from support import heat, steering, tiny

import drdm_fast as drdm
from drdm_fast.problems.bounds import read_bounds
from drdm_fast.problems.signatures import read_signature


def line(dim=1, **changes):
    """Brownian motion from 2, with v = E x₁."""
    return heat(**{"dim": dim, "start": 2.0, "terminal": lambda x: x[:, 0]} | changes)


def at_start(problem, **settings):
    solution = drdm.solve(problem, progress=False, **settings)
    return solution.value(0.0, [2.0] * problem.dim).item()


class Drift(torch.nn.Module):
    def forward(self, t, x):
        return 0 * x + 0.05


def scaled(t, x, v, z, scale=2.0):
    return scale * z


@pytest.mark.parametrize(
    ("function", "offered", "positional", "keywords"),
    [
        (lambda t, x, mu=0.05: 0, "txv", "tx", ""),
        (lambda t, x, u=0.3: 0, "txv", "tx", ""),
        (lambda t, x, V=0.3: 0, "txv", "tx", ""),
        (lambda t, x, v=None: 0, "txv", "txv", ""),
        (lambda t, x, k=1, u=None: 0, "txu", "tx", "u"),
        (lambda t, x, *, v: 0, "txv", "tx", "v"),
        (lambda s, y, t=1.0: 0, "txv", "tx", ""),
        (lambda x, K=40: 0, "tx", "x", ""),
        (lambda x, t=0.0: 0, "tx", "xt", ""),
        (lambda t, x, z, k=2: 0, "txvz", "txz", ""),
        (lambda t, x, y, z: 0, "txvz", "txvz", ""),
        (lambda t, x, u: 0, "txv", "txv", ""),
        (lambda t, X, T: 0, "txv", "txv", ""),
        (lambda X, T: 0, "xv", "xv", ""),
        (lambda t, v, u: 0, "txu", "txu", ""),
        (lambda t: 0, "x", "x", ""),
        (lambda t, *rest: 0, "txv", "txv", ""),
        (functools.partial(scaled, v=0.2), "txvz", "tx", "z"),
        (Drift(), "txv", "tx", ""),
        (torch.sin, "x", "x", ""),
    ],
)
def test_which_arguments_a_function_gets(function, offered, positional, keywords):
    call = read_signature("f", function, offered)
    assert ("".join(call.positional), "".join(call.keywords)) == (positional, keywords)


@pytest.mark.parametrize(
    ("function", "offered"),
    [
        (lambda x, t, v: 0, "txv"),
        (lambda X, T: 0, "txv"),
        (lambda S, t: 0, "tx"),
        (lambda state, time: 0, "tx"),
        (lambda t, u: 0, "txv"),
        (lambda t, u, x: 0, "txu"),
        (lambda t, x, z, v: 0, "txvz"),
        (lambda t, x: 0, "xv"),
        (lambda x, t: 0, "xv"),
        (lambda S, K=40: 0, "tx"),
        (lambda t, x, v, k: 0, "txv"),
        (lambda t, x, *, k: 0, "txv"),
    ],
)
def test_a_misplaced_name_is_refused(function, offered):
    with pytest.raises(drdm.InputError, match=r"f takes \(.*Write it as a function of"):
        read_signature("f", function, offered)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, mu=0.05: mu + 0 * x,
        Drift(),
        lambda t, x: torch.tensor(0.05),
        lambda t, x: torch.full(x.shape[1:], 0.05),
        lambda t, x: np.full((1, x.shape[1]), 0.05)[0] if x.shape[1] > 1 else np.float64(0.05),
        lambda t, x: [0.05 + 0 * x[:, 0], 0.0][: x.shape[1]],
        lambda x: (0.05 + 0 * x).squeeze(1),
    ],
)
def test_ways_to_write_a_drift(drift, dim):
    assert at_start(line(dim, drift=drift)) == pytest.approx(2.05, rel=1e-4)


def test_a_diffusion_may_return_one_matrix():
    root = torch.tensor([[0.6, 0.0, 0.8], [1.0, 1.0, 0.0]])
    problem = line(2, diffusion=lambda t, x: root.to(x), terminal=lambda x: x.prod(1))
    assert at_start(problem) == pytest.approx(4.6, rel=1e-3)
    with pytest.raises(drdm.InputError, match="diffusion returned shape"):
        at_start(line(2, diffusion=lambda t, x: torch.stack([x[:, 0], x[:, 1]])))


def test_one_payoff_as_terminal_and_exercise():
    def put(x, K=40):
        return (K - x).relu()

    market = {"drift": lambda x: 0.06 * x, "diffusion": lambda x: 0.2 * x, "start": 36.0}
    problem = line(**market, source=lambda t, x, v: 0.06 * v, terminal=put, exercise=put)
    value = drdm.solve(problem, progress=False).value(0.0, [36.0]).item()
    assert value == pytest.approx(4.4867, rel=1e-3)


def test_a_default_of_none_that_stayed_is_explained():
    with pytest.raises(drdm.InputError, match="parameter y kept its default"):
        tiny(heat(source=lambda t, x, y=None: 2 * y))


def floored(x):
    x[x < 0] = 0
    return x


def spoiling(result):
    def function(*arguments):
        found = result(*arguments).clone()
        for each in arguments:
            each -= 1
        return found

    return function


def through_numpy(x):
    array = x.numpy()
    array -= 1
    return array[:, 0] + 1


@pytest.mark.filterwarnings("ignore:.*uses NumPy")
@pytest.mark.parametrize("dim", [1, 6])
@pytest.mark.parametrize(
    "changes",
    [
        {"drift": lambda t, x: 0 * floored(x), "diffusion": 4.0},
        {"source": spoiling(lambda t, x, v: 0 * t)},
        {"diffusion": spoiling(lambda t, x, v: 1 + 0 * t)},
        {"terminal": spoiling(lambda x: x[:, 0])},
        {"terminal": through_numpy},
    ],
)
def test_a_callback_may_change_its_arguments(changes, dim):
    assert at_start(line(dim, **changes)) == pytest.approx(2, rel=5e-3)


def test_a_late_change_of_large_arguments_is_reported():
    calls = []

    def drift(t, x):
        calls.append(1)
        return 0 * (floored(x) if len(calls) > 20 else x)

    with pytest.raises(drdm.InputError, match="drift changed an argument in place"):
        tiny(line(200, drift=drift))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("source", lambda: line(source=lambda t, x: -1.0 if t[0] > 0.5 else 0.0)),
        ("source", lambda: line(source=lambda t, x: 0 * t - float(t.max() < 0.2))),
        ("source", lambda: line(source=lambda t, x, v: v - v.mean())),
        ("drift", lambda: line(8, drift=lambda t, x: x.mean() - x)),
        ("drift", lambda: line(8, drift=lambda t, x: x.mean(0) - x)),
        ("diffusion", lambda: line(3, diffusion=lambda t, x: x / x.norm())),
        ("terminal", lambda: line(3, terminal=lambda x: x.sum(1) / len(x))),
        ("terminal", lambda: line(3, terminal=lambda x: x.square().sum())),
        ("exercise", lambda: line(exercise=lambda t, x: x - x.min())),
        ("running_cost", lambda: steering(running_cost=lambda t, x, u: u.square().mean() + 0 * t)),
        ("boundary", lambda: line(2, domain=drdm.Box(0, 4), boundary=lambda t, x: t.mean() + t)),
        (
            "source",
            lambda: drdm.EllipticProblem(
                dim=5, domain=drdm.Ball(), diffusion=1, start=0.1, source=lambda x: x.norm()
            ),
        ),
    ],
)
def test_rows_that_depend_on_each_other_are_refused(name, make):
    with pytest.raises(drdm.InputError, match=f"^{name} .*Each row has its own"):
        tiny(make())


def test_rows_may_share_a_shift_or_draw_noise():
    def smooth_maximum(x):
        return (x - x.max()).exp().sum(1).log() + x.max()

    problem = line(3, terminal=smooth_maximum, source=lambda t, x: torch.randn_like(t))
    assert math.isfinite(tiny(problem).value(0.0, [2.0] * 3).item())


@pytest.mark.parametrize(
    "terminal",
    [lambda x: torch.where(x[:, 0] > 2, 1.0, 0.0), lambda x: (x > 2).float(), lambda x: x > 2],
)
def test_a_mask_in_a_float64_run(terminal):
    assert at_start(line(terminal=terminal), dtype="float64") == pytest.approx(0.5, rel=2e-3)


def test_rounding_in_a_float64_run_is_refused():
    with pytest.raises(drdm.InputError, match=r"terminal returned torch\.float32"):
        at_start(line(terminal=lambda x: x.float().sin()), dtype="float64")


def test_several_points_in_one_dimension_and_several_times_at_one_point():
    solution = drdm.solve(heat(dim=1, start=[-1, 0, 2]), progress=False)
    assert solution.value(0.0, [-1, 0, 2]).tolist() == pytest.approx([2, 1, 5], rel=1e-3)
    assert solution.value([0, 0.5, 1], 2.0).tolist() == pytest.approx([5, 4.5, 4], rel=1e-3)
    assert solution.gradient([0, 0.5], [[2.0]])[:, 0].tolist() == pytest.approx([4, 4], rel=1e-3)


@pytest.mark.parametrize(
    ("answer", "stops"),
    [(True, True), (torch.tensor(True), True), (np.True_, True), (torch.tensor(0.5), False)],
)
def test_any_true_stops_training(answer, stops):
    solution = tiny(heat(), callback=lambda state: answer)
    assert solution.summary["iterations"] == (1 if stops else 6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (([-1, 1], [0, 2]), [[-1, 1], [0, 2]]),
        ([(-1, -2), (1, 2)], [[-1, -2], [1, 2]]),
        ([(0, 1), (0, 2)], [[0, 0], [1, 2]]),
        ([(0, None), (-1, 1), (None, 3)], [[0, -1, -math.inf], [math.inf, 1, 3]]),
        ([(0, 1)], [[0], [1]]),
        ((0, None), [[0], [math.inf]]),
    ],
)
def test_bounds_as_sides_or_as_pairs(bounds, expected):
    assert read_bounds(bounds, len(expected[0])).tolist() == expected


def test_bounds_that_can_be_read_both_ways():
    for bounds in [(-1, 1), (0, 2)], [[-1, 1], [0, 2]], ((-1, 1), (0, 2)):
        with pytest.raises(drdm.InputError, match=r"could be \(low, high\), or"):
            steering(control_dim=2, control_bounds=bounds)


@pytest.mark.parametrize(
    "start",
    [
        lambda n, generator: torch.randn(n, 3),
        lambda n, spread=2.0: spread * np.random.randn(n, 3),
        lambda n: torch.randn(n, 3) + random.random(),
    ],
)
def test_a_start_from_a_global_generator_repeats(start, tmp_path):
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first = tiny(heat(start=start), out=tmp_path)
    assert before[0].equal(torch.get_rng_state()) and before[2] == random.getstate()
    assert (before[1] == np.random.get_state()[1]).all()
    torch.randn(1), np.random.randn(), random.random()
    (tmp_path / "summary.json").unlink()
    again = drdm.solve(heat(start=start), out=tmp_path, resume=True)
    assert again.value(0.0, [0.0] * 3).equal(first.value(0.0, [0.0] * 3))
