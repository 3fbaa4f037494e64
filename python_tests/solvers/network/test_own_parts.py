"""What a researcher changes and watches in the minimax loop."""

import csv
import functools

import pytest
import torch
from harness import build
from support import heat, steering, tiny
from torch import nn

import drdm_fast as drdm
from drdm_fast.solvers.own import OwnParts

X = torch.randn(5, 3, generator=torch.Generator().manual_seed(0)) / 2
FIGURES = "adversary_objective", "value_gradient_norm", "adversary_gradient_norm"


def layers(outputs, inputs=4, last=nn.Identity):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(inputs, 32), nn.SiLU(), nn.Linear(32, outputs), last())


def interrupt(state):
    if state.iteration == 4:
        raise KeyboardInterrupt


def test_minimax_and_weak_are_one_method(tmp_path):
    first, second = (tiny(heat(), method=name) for name in ("minimax", "weak"))
    assert first.value(0.0, X).equal(second.value(0.0, X))
    assert (first.summary["method"], second.summary["method"]) == ("minimax", "weak")
    with pytest.raises(KeyboardInterrupt):
        tiny(heat(), method="weak", out=tmp_path, checkpoint_seconds=0, callback=interrupt)
    resumed = drdm.solve(heat(), method="minimax", out=tmp_path, resume=True)
    assert resumed.value(0.0, X).equal(first.value(0.0, X))


@pytest.mark.parametrize("fresh", [False, True])
def test_the_file_has_the_means_of_what_the_callback_sees(fresh, tmp_path):
    seen = []
    settings = {"method": "minimax", "log_every": 3, "fresh_ascent": fresh}
    tiny(heat(), out=tmp_path, callback=seen.append, **settings)
    rows = list(csv.DictReader((tmp_path / "metrics.csv").read_text().splitlines()))
    for name in FIGURES:
        means = torch.stack([getattr(state, name) for state in seen]).view(2, 3).mean(1)
        assert [float(row[name]) for row in rows] == pytest.approx(means.tolist(), rel=1e-5)
    assert all(state.loss.equal(state.adversary_objective) != fresh for state in seen)
    tiny(heat(), callback=seen.append)
    assert seen[-1].adversary_objective is None


def test_the_norms_are_those_of_the_gradients_that_the_optimiser_gets():
    norms, seen = [], []

    class Watching(torch.optim.SGD):
        def step(self):
            grads = [p.grad.flatten() for p in self.param_groups[0]["params"]]
            norms.append(torch.cat(grads).norm().item())
            super().step()

    tiny(heat(), method="minimax", optimizer=Watching, clip=0, callback=seen.append)
    reported = [getattr(state, name).item() for state in seen for name in FIGURES[1:]]
    assert reported == pytest.approx(norms[-len(reported) :], rel=1e-5) and min(reported) > 0


def test_an_own_test_network_gives_the_papers_loss_and_climbs_it():
    own = OwnParts(test_network=layers(7), optimizer=functools.partial(torch.optim.SGD, lr=1e-2))
    method = build(heat(), own=own, method="minimax", whitening=0.0, scaling=False)
    t, x, residual = X[:4, :1].abs(), X[:4], X[1:, 1:2]
    products = own.test_network(torch.cat([t, x], 1)) * residual
    before = method.loss_at(t, x)(residual)
    torch.testing.assert_close(before, (products[::2].mean(0) * products[1::2].mean(0)).mean())
    before.backward()
    method.optimizers["test"].step(1.0, ascend=True)
    assert method.loss_at(t, x)(residual) > before


def test_torchs_rmsprop_takes_the_steps_of_the_built_in_one():
    settings = {"method": "minimax", "weight_decay": 0.0, "dtype": "float64"}
    ours, theirs = (
        tiny(heat(), optimizer=each, **settings) for each in ("rmsprop", torch.optim.RMSprop)
    )
    torch.testing.assert_close(theirs.value(0.0, X), ours.value(0.0, X), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "optimizer",
    [functools.partial(torch.optim.Adam, lr=1e-4), lambda given: torch.optim.Adam(given, 1e-4)],
)
def test_an_optimiser_keeps_a_rate_of_its_own(optimizer):
    solution = tiny(heat(), optimizer=optimizer, schedule="exponential", final_rate=1.0)
    assert {row["learning_rate"] for row in solution.history} == {1e-4}


def everything():
    parts = {"network": layers(1), "control_network": layers(3), "test_network": layers(9)}
    return parts | {"optimizer": torch.optim.AdamW}


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_own_parts_resume_exactly_and_load(device, tmp_path):
    problem, parts = steering(control_bounds=(-0.3, 1)), everything()
    whole = tiny(problem, device=device, **parts)
    assert whole.summary["method"] == "minimax"
    assert parts["test_network"][0].weight.equal(layers(9)[0].weight)  # A copy was trained.
    with pytest.raises(KeyboardInterrupt):
        tiny(
            problem, device=device, out=tmp_path, checkpoint_seconds=0, callback=interrupt, **parts
        )
    for left_out, message in ("optimizer", "pass it to solve"), ("test_network", "does not match"):
        with pytest.raises(drdm.InputError, match=message):
            drdm.solve(problem, out=tmp_path, resume=True, **parts | {left_out: None})
    resumed = drdm.solve(problem, out=tmp_path, resume=True, **parts)
    assert [row["value_gradient_norm"] for row in resumed.history] == [
        row["value_gradient_norm"] for row in whole.history
    ]
    with pytest.raises(drdm.InputError, match="its own control_network"):
        drdm.load(tmp_path, network=layers(1))
    loaded = drdm.load(tmp_path, network=layers(1), control_network=layers(3), device=device)
    assert loaded.control(0.2, X).equal(whole.control(0.2, X))
    assert loaded.value(0.2, X).equal(whole.value(0.2, X)) and whole.control(0.2, X).min() >= -0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        {"test_network": layers(64, last=nn.Tanh)},
        {"control_network": layers(3)},
        {"optimizer": torch.optim.Adam},
    ],
    ids=lambda part: next(iter(part)),
)
def test_each_part_learns_riccatis_solution(part):
    """v(0, x) = |x|²/2 + 0.75·log 2, and u = −x/2."""
    settings = {"method": "minimax", "iterations": 250, "paths": 64, "time_steps": 8}
    solution = drdm.solve(steering(), progress=False, **settings, **part)
    assert solution.value(0.0, torch.ones(3)).item() == pytest.approx(2.02, rel=0.04)
    assert solution.control(0.0, torch.ones(3)).mean().item() == pytest.approx(-0.5, abs=0.08)


def test_an_elliptic_test_network_takes_no_time():
    solution = tiny(drdm.problems.get("allen-cahn", 3), test_network=layers(5, inputs=3))
    assert solution.history[-1]["adversary_gradient_norm"] > 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"test_network": layers(5, inputs=3)}, r"test_network must map \(n, 4\) to \(n, r\)"),
        ({"test_network": nn.Tanh()}, "test_network has no trainable parameters"),
        ({"test_network": torch.sin}, "test_network must be a torch.nn.Module"),
        ({"test_network": layers(5), "method": "tangent"}, "needs method = 'minimax'"),
        ({"control_network": layers(2)}, r"to \(n, 3\), but returned \(3, 2\)"),
        ({"control_network": layers(3), "method": "sweep"}, "control_network is for a network"),
        ({"optimizer": torch.optim.LBFGS}, "needs no closure"),
        ({"optimizer": torch.optim.SGD(layers(1).parameters())}, "a name, or a class"),
        ({"optimizer": "custom"}, "pass it to solve"),
    ],
)
def test_a_part_that_does_not_fit_is_refused_before_anything_is_written(given, message, tmp_path):
    with pytest.raises(drdm.InputError, match=message):
        tiny(steering(), out=tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


def test_only_a_control_problem_takes_a_control_network():
    with pytest.raises(drdm.InputError, match="for a control problem"):
        tiny(heat(), control_network=layers(3))
