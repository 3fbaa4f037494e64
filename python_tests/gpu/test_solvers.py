"""Each solver and each kind of problem on a GPU, or on the stand-in, from solving to loading."""

import math
import pickle
from types import SimpleNamespace

import pytest
import torch
from support import TINY, TINY_ELLIPTIC, heat, solve, steering

import drdm_fast as drdm

pytestmark = [pytest.mark.gpu, pytest.mark.slow]
SWEEP = {"effort": 0, "method": "sweep"}


def spread(dim, **changes):
    return heat(**{"dim": dim, "start": drdm.Box(-0.5, 0.5)} | changes)


def steered(dim, **changes):
    return steering(dim=dim, control_dim=dim, start=drdm.Box(-1, 1), **changes)


def poisson(dim, **changes):
    arguments = {"domain": drdm.Ball(), "diffusion": 1.0, "source": -1.0, "boundary": 0.0}
    return drdm.EllipticProblem(dim=dim, **arguments | changes)


def dated(dim):
    return spread(
        dim,
        discount=0.1,
        events=[drdm.Event(0.5, pays=1.0, move=lambda t, x: x / 2)],
        jumps=drdm.Jumps(0.5, lambda t, x, z: x + 0.2 * z),
        exercise=lambda t, x: 2 + x.square().sum(1),
        exercise_times=[0.25, 0.75],
    )


def cooling(dim):
    return drdm.InitialValueProblem(
        dim=dim,
        horizon=0.02,
        diffusion=1.0,
        initial=lambda x: 2 + x[:, 0].cos(),
        domain=drdm.Box(0, 1),
        start=drdm.Box(0, 1),
        boundary=drdm.Faces(low=drdm.Flux(0.5), high=drdm.Robin(1.0, lambda t, x: 1 + t)),
    )


def infinite_horizon(dim):
    changes = {"drift": lambda t, x: -x, "source": lambda t, x: -x.square().sum(1)}
    return spread(dim, horizon=math.inf, terminal=None, discount=2.0, **changes)


def coupled(dim):
    return spread(dim, terminal=lambda x: 3 + (x * x.roll(1, 1)).cos().mean(1))


def inside(x):
    return 1 - x.norm(dim=1)


MINIMAX = TINY | {"method": "minimax"}
SOLVES = {
    "lattice": (spread(2, gradient_source=lambda t, x, z: 0.1 * z.square().sum(1)), SWEEP),
    "lattice, American": (spread(1, exercise=lambda t, x: 1 + x.abs().sum(1)), SWEEP),
    "lattice, dates and jumps": (dated(1), SWEEP),
    "lattice, initial values": (cooling(1), SWEEP),
    "lattice, no horizon": (infinite_horizon(1), SWEEP),
    "lattice, elliptic": (poisson(2, domain=drdm.Domain(inside), start=drdm.Ball(0.9)), SWEEP),
    "lattice, control": (steered(1, control_bounds=(-1, 1)), SWEEP),
    "least squares": (coupled(6), SWEEP),
    "least squares, dates and jumps": (dated(4), SWEEP),
    "least squares, initial values": (cooling(4), SWEEP),
    "least squares, no horizon": (infinite_horizon(4), SWEEP),
    "least squares, control": (steered(4), SWEEP),
    "tangent": (coupled(6), TINY | {"features": "curves,pairs,dense,maximum"}),
    "tangent, dates and jumps": (dated(4), TINY),
    "tangent, initial values": (cooling(4), TINY),
    "tangent, no horizon": (infinite_horizon(4), TINY_ELLIPTIC),
    "tangent, elliptic": (poisson(4, domain=drdm.Shell(0.1, 1)), TINY_ELLIPTIC),
    "tangent, control": (steered(4, control_bounds=(-1, 1)), TINY),
    "minimax": (drdm.problems.get("qlp2b", 8), MINIMAX),
    "minimax, control": (steered(4), MINIMAX),
    "minimax, the paper's": (steered(4), MINIMAX | {"preset": "paper", "pool_size": 32}),
    "minimax, elliptic": (poisson(4), TINY_ELLIPTIC | {"method": "minimax"}),
    "strong": (
        poisson(4, domain=drdm.Box(-1, 1), boundary=lambda x: x[:, 0]),
        TINY_ELLIPTIC | {"method": "strong", "probes": 8},
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solution_from_the_gpu_serves_on_both_devices(name, tmp_path):
    problem, settings = SOLVES[name]
    solution = solve(problem, device="cuda", out=tmp_path, **settings)
    assert solution.summary["device"] == "cuda:0" and not solution.summary["recoveries"]
    t, x = () if problem.kind == "elliptic" else (0.01,), torch.full((2, problem.dim), 0.3)
    value = solution.value(*t, x)
    assert value.is_cpu and value.isfinite().all() and solution.gradient(*t, x.cuda()).is_cuda
    assert solution.estimate_error(*t, x, paths=4).error.is_cpu
    for device in "cpu", "cuda":
        loaded = drdm.load(tmp_path, problem, device=device)
        torch.testing.assert_close(loaded.value(*t, x), value, rtol=1e-4, atol=1e-4)
        assert {each.device.type for each in loaded.module().buffers()} == {device}
        if problem.kind == "control":
            expected = solution.control(*t, x)
            torch.testing.assert_close(loaded.control(*t, x), expected, rtol=1e-3, atol=1e-3)
    if settings is SWEEP:  # Each device draws its own starts, so the two agree only roughly.
        on_cpu = drdm.solve(problem, device="cpu", progress=False, **SWEEP)
        torch.testing.assert_close(on_cpu.value(*t, x), value, rtol=0.05, atol=0)


def test_refining_bounding_and_the_operators():
    solution, x = drdm.solve(dated(1), device="cuda", progress=False, **SWEEP), torch.zeros(1, 1)
    value = float(solution.value(0.0, x))
    assert float(solution.refine(0.0, x, 0.05).value) == pytest.approx(value, rel=0.1)
    assert float(solution.bounds(0.0, x, paths=64).lower) == pytest.approx(value, rel=0.1)
    assert not solution.should_exercise(0.1, x)
    points = torch.ones(64, 3, device="cuda")
    found = drdm.random_gradient(lambda t, x: x.sum(1), 0.0, points, h=0.01, samples=64)
    assert found.is_cuda and float(found.mean()) == pytest.approx(1, abs=0.1)


def test_members_are_fitted_at_once():
    def member(own):
        return heat(
            dim=4,
            start=0.0,
            diffusion=1.0 - own / 2,
            terminal=lambda x: (1 + 2 * own) * x.cos().mean(1),
            source=lambda t, x, v: v[:, own] - v[:, 1 - own],
        )

    system = drdm.System([member(0), member(1)])
    solution = drdm.solve(system, device="cuda", aim="value", tolerance=0.02, progress=False)
    rates = torch.tensor([[-1.5, 1.0], [1.0, -1.125]]) * system.horizon
    expected = rates.matrix_exp() @ torch.tensor([1.0, 3.0])
    torch.testing.assert_close(solution.value(0.0, [0.0] * 4)[0], expected, rtol=0.02, atol=0)


def test_a_thin_spike_is_weighed():
    problem = spread(4, terminal=lambda x: 1 + 1e6 * (x[:, 0].abs() < 1e-6))
    with pytest.warns(drdm.AccuracyWarning, match="thin spike"):
        drdm.solve(problem, device="cuda", aim="value", progress=False, **SWEEP)


def test_a_built_in_solution_is_pickled():
    solution = drdm.solve(drdm.problems.get("qlp1", 4), device="cuda", **TINY)
    x = torch.ones(2, 4)
    torch.testing.assert_close(
        pickle.loads(pickle.dumps(solution)).value(0.0, x), solution.value(0.0, x)
    )


def test_resuming_on_a_gpu_is_exact_though_it_adds_in_no_fixed_order(tmp_path):
    """Each coordinate is in several pairs, whose slopes are added into it."""

    def terminal(x):
        return (x * x.roll(1, 1) + x * x.roll(2, 1)).cos().sum(1)

    def interrupt(state):
        if state.iteration == 4:
            raise KeyboardInterrupt

    problem, x = spread(12, terminal=terminal), torch.linspace(-1, 1, 36).view(3, 12)
    settings = TINY | {"device": "cuda", "features": "curves,pairs", "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        solve(problem, out=tmp_path, callback=interrupt, **settings)
    resumed = drdm.solve(problem, out=tmp_path, resume=True)
    assert resumed.value(0.0, x).equal(solve(problem, **settings).value(0.0, x))
    assert not torch.are_deterministic_algorithms_enabled()


def test_the_chunks_of_the_checks_follow_the_gpus_memory(monkeypatch):
    simulator = drdm.solve(heat(), device="cuda", **TINY)._simulator
    for gigabytes, rows in (2, 2**12), (16, 2**14), (140, 2**16):
        card = SimpleNamespace(total_memory=gigabytes * 10**9)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _, card=card: card)
        assert simulator.chunk() == rows
