"""The general network."""

import math

import pytest
import torch
from harness import build, plan
from support import heat, solve, steering

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.model.blueprint import Blueprint
from drdm_fast.ops.backend import extension
from drdm_fast.paths.labels import label_paths
from drdm_fast.solvers.network.architecture.wide import Targets, WideNetwork
from drdm_fast.solvers.network.defaults import resolve
from drdm_fast.solvers.network.methods import sobolev
from drdm_fast.solvers.network.methods.sobolev import Sobolev
from drdm_fast.solvers.network.settings import Settings


@pytest.mark.parametrize("instructions", extension().instruction_sets())
@pytest.mark.parametrize(("dim", "width", "rows"), [(5, 16, 7), (37, 50, 300), (1, 4, 1)])
def test_the_kernel_gives_what_autograd_does_in_float64(instructions, dim, width, rows):
    generator = torch.Generator().manual_seed(0)
    settings = Settings(width=width, sine_share=0.5, features="none")
    network = WideNetwork(
        Blueprint("parabolic", dim, 2.0, form={"curved_pool": dim != 5}), settings, generator
    )
    for weight in network.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=generator)
    network.encoder.center += 0.3
    network.scale *= 0.6
    network.encoder.inverse_scale *= 1.7
    t, x = torch.rand(rows, 1 + dim, generator=generator).mul(2).split([1, dim], 1)

    def results(network, jet, t, x):
        weights = [p for p in network.parameters() if p.numel()]
        value, gradient = jet(t, x)
        loss = value.square().mean() + gradient.square().mean()
        alone = network(t, x).square().mean()
        grads = torch.autograd.grad(loss, weights) + torch.autograd.grad(alone, weights)
        return [each.double() for each in (value, gradient, *grads)]

    drawn = (torch.rand(rows, k, generator=generator) for k in (1, 1, dim, 1))
    targets = Targets(t, x, *drawn)

    def of_the_fit(network, t, x, values, value_weights, gradients, gradient_weights):
        value, gradient = network.value_and_gradient(t, x)
        loss = (value_weights * (value - values).square()).sum()
        loss = loss + (gradient_weights * ((gradient - gradients) / 1.7).square()).sum()
        return torch.autograd.grad(loss, [p for p in network.parameters() if p.numel()])

    before = ops.instruction_set()
    extension().select_instruction_set(instructions)
    try:
        found = results(network, network.jet, t, x) + network.fit_gradients(targets)
        rough = network.fit_gradients(targets, rough=True)
    finally:
        extension().select_instruction_set(before)
    exact = results(network.double(), network.value_and_gradient, t.double(), x.double())
    exact += of_the_fit(network, *(column.double() for column in targets))
    for ours, theirs in zip(found, exact, strict=True):
        assert (ours - theirs).abs().max() < 1e-4 * theirs.abs().max() + 1e-6
    for ours, theirs in zip(rough, exact[-len(rough) :], strict=True):
        assert (ours - theirs).norm() < 0.01 * theirs.norm() + 1e-6


@pytest.mark.parametrize(
    ("changes", "settings", "wide"),
    [
        ({}, {}, True),
        ({"terminal": lambda x: (x[:, 0] > 0).to(x)}, {}, True),
        ({}, {"aim": "value"}, True),
        ({}, {"method": "minimax"}, True),
        ({}, {"method": "minimax", "ascent_steps": 2}, False),
        ({}, {"preset": "paper"}, False),
        ({}, {"depth": 2}, False),
        ({"exercise": lambda t, x: x[:, 0]}, {}, True),
        ({"drift": lambda t, x, v: v.tanh()}, {}, False),
    ],
)
def test_when_it_is_taken(changes, settings, wide):
    assert plan(heat(**changes), **{"aim": "solution"} | settings).config.wide is wide


KINDS = {
    "heat": (heat, {}, {}),
    "control": (steering, {}, {}),
    "minimax": (heat, {}, {"method": "minimax"}),
    "edge": (heat, {"domain": drdm.Box(-2, 2), "boundary": 1.0}, {}),
    "digital": (heat, {"terminal": lambda x: (x.sum(1) > 0).to(x)}, {}),
    "dates": (heat, {"exercise": lambda t, x: 4 + x[:, 0], "exercise_times": [0.4, 0.7]}, {}),
}
SHORT = {"iterations": 6, "paths": 16, "time_steps": 4, "width": 16}


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("kind", KINDS)
def test_it_resumes_exactly_loads_and_exports(kind, device, tmp_path):
    def interrupt(state):
        if state.iteration == 4:
            raise KeyboardInterrupt

    make, changes, settings = KINDS[kind]
    problem, x = make(start=drdm.Box(-1, 1), **changes), torch.eye(3)
    settings = SHORT | settings | {"device": device, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        solve(problem, out=tmp_path, callback=interrupt, **settings)
    value = solve(problem, out=tmp_path, resume=True).value(0.5, x)
    assert value.equal(solve(problem, **settings).value(0.5, x))
    loaded = drdm.load(tmp_path, problem=problem)
    assert isinstance(loaded._model.approximation, WideNetwork)
    exported = torch.export.export(loaded.module(), (torch.full((3,), 0.5), x)).module()
    torch.testing.assert_close(exported(torch.full((3,), 0.5), x), value)


@pytest.mark.slow
def test_it_follows_a_narrow_network_that_ends_far_off_and_resumes_after_that(
    monkeypatch, tmp_path
):
    def interrupt(state):
        if isinstance(state.solution._model.approximation, WideNetwork):
            seen.append(state.iteration)
            if len(seen) == 3:
                raise KeyboardInterrupt

    preset, seen = resolve.wide_preset, []
    monkeypatch.setattr(resolve, "wide_preset", lambda *a: preset(*a) | {"iterations": 30})
    problem = heat(drift=lambda t, x, v: 0.1 * v.tanh(), terminal=lambda x: x[:, 0].sin())
    settings = {"iterations": 2, "effort": 1e-3, "aim": "value", "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        solve(problem, out=tmp_path, callback=interrupt, **settings)
    resumed, whole = solve(problem, out=tmp_path, resume=True), solve(problem, **settings)
    assert isinstance(drdm.load(tmp_path)._model.approximation, WideNetwork)
    assert resumed.value(0.0, torch.eye(3)).equal(whole.value(0.0, torch.eye(3)))


@pytest.mark.slow
def test_a_dense_problem_is_handed_on_to_it_and_is_right_at_all_times():
    waves = torch.randn(6, 8, generator=torch.Generator().manual_seed(4)) / 2

    def exact(t, x):
        fading = (-waves.square().sum(1) * (1 - t) / 8).exp()
        return 3 + ((x @ waves.T + 1).cos() * fading).sum(1)

    problem = heat(dim=8, diffusion=0.5, start=drdm.Box(-1, 1), terminal=lambda x: exact(1.0, x))
    solution = solve(problem)
    assert solution.summary["solver"] == "network" and not solution.summary["doubts"]
    x = 2 * torch.rand(200, 8, generator=torch.Generator().manual_seed(5)) - 1
    for t in 0.0, 0.5, 0.9:
        gradient = torch.func.grad(lambda y, t=t: exact(t, y).sum())(x)
        assert (solution.value(t, x) - exact(t, x)).abs().mean() < 0.01 * exact(t, x).abs().mean()
        assert (solution.gradient(t, x) - gradient).norm() < 0.03 * gradient.norm()


@pytest.mark.slow
def test_the_minimax_loop_solves_a_dense_problem_with_it():
    problem = drdm.problems.get("three-body", 12)
    summary = solve(problem, method="minimax", aim="value", effort=0.01).summary
    assert summary["method"] == "minimax" and summary["errors"]["re1"] < 0.03


@pytest.mark.slow
def test_it_finds_a_better_basin_that_no_first_path_reaches():
    def well(y):
        return y.square() / 8 - 6 * (4 * (y - 2)).sigmoid()

    problem = steering(
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: well(x[:, 0]),
        start=0.0,
    )
    y = torch.linspace(-8, 8, 4001, dtype=torch.float64)  # Cole and Hopf's integral
    density = (-2 * y.square()).exp() / (torch.pi / 2) ** 0.5
    exact = -torch.trapezoid(density * (-4 * well(y)).exp(), y).log() / 4
    solution = solve(problem, method="network", aim="value", effort=0.01)
    assert solution.value(0.0, torch.zeros(1, 3)).item() == pytest.approx(float(exact), rel=0.02)


@pytest.mark.slow
def test_it_solves_an_elliptic_problem_whose_gradient_is_judged():
    problem = drdm.EllipticProblem(
        dim=5,
        domain=drdm.Box(0, 1),
        diffusion=1.0,
        source=5.0,
        boundary=lambda x: x.square().sum(1),
    )
    x = torch.rand(200, 5, generator=torch.Generator().manual_seed(0))
    errors = []
    for seed in range(4):  # So short a run's error scatters by an eighth.
        solution = solve(problem, iterations=40, width=32, seed=seed)
        errors.append(float((solution.gradient(x) - 2 * x).norm() / (2 * x).norm()))
        assert isinstance(solution._model.approximation, WideNetwork)
        assert errors[-1] / 3 < solution.summary["estimated_error"]["gradient"] < 0.15
    assert sum(errors) / 4 < 0.045


def test_a_narrow_network_takes_over_if_it_diverges(monkeypatch):
    monkeypatch.setattr(Sobolev, "iterate", lambda *_: torch.tensor(torch.nan))
    with pytest.warns(RuntimeWarning, match="again with a narrow network"):
        solution = solve(heat(), iterations=4, aim="value")
    assert not isinstance(solution._model.approximation, WideNetwork)


def test_paths_that_explore_keep_a_price_positive(monkeypatch):
    def spy(stepper, grid, start, *others):
        lowest.append(float(start.min()))
        return label_paths(stepper, grid, start, *others)

    lowest = []
    monkeypatch.setattr(sobolev, "label_paths", spy)
    problem = steering(diffusion=lambda t, x: 0.5 * x, start=1.0)
    solve(problem, iterations=2, width=16, aim="value")
    assert 0 < min(lowest) < 0.5


@pytest.mark.parametrize(
    ("high", "boundary"),
    [(1.0, 0.0), ([1, math.inf, 1], 0.0), (1.0, drdm.Faces(*[[0.0, drdm.Periodic(), 0.0]] * 2))],
)
def test_only_faces_that_are_edges_count_as_near(high, boundary):
    problem = heat(domain=drdm.Box(0, high), boundary=boundary, start=drdm.Box(0, 1))
    edge = build(problem, aim="solution").network.families["edge"]
    x = torch.tensor([[0.3, 0.999, 0.6], [0.1, 0.5, 0.98]])
    t = torch.full((2, 1), 0.001)
    expected = 2 * ops.staying(edge.region.gaps(x) * edge.rate) - 1
    torch.testing.assert_close(edge(t, x), expected)
    assert (edge.lasting(x)[0] < 0.01) == (high == 1.0 and boundary == 0.0)
