import dataclasses

import pytest
import torch
from support import TINY, heat, solve, tiny

import drdm_fast as drdm
from drdm_fast.solution import evaluation
from drdm_fast.solvers.network.methods import Tangent

X = torch.randn(5, 3, generator=torch.Generator().manual_seed(0))


@pytest.mark.slow
@pytest.mark.parametrize("name", drdm.problems.names())
def test_the_paper_preset_runs(name):
    solution = tiny(drdm.problems.get(name, 200), preset="paper", pool_size=32, iterations=3)
    assert solution.summary["method"] == "weak"
    assert solution.summary["errors"]["re1"] > 0
    elliptic = solution.summary["kind"] == "elliptic"
    assert solution.config.learning_rate == pytest.approx(1e-3 if elliptic else 3e-3 / 200**0.5)


def test_the_paper_preset_at_full_size_is_refused_with_the_figure():
    with pytest.raises(drdm.InputError, match=r"needs about [\d,.]+ GB.*width"):
        drdm.solve(drdm.problems.get("hjb1a", 10**5), preset="paper", device="cpu")


@pytest.mark.parametrize("method", ["tangent", "weak", "strong"])
def test_native_training_tracks_the_reference(method):
    problem = drdm.problems.get("qlp2b", 12)
    runs = [
        tiny(problem, method=method, backend=name, optimizer="adam", descent_steps=1)
        for name in ("native", "reference")
    ]
    assert [run.summary["backend"] for run in runs] == ["native", "reference"]
    torch.testing.assert_close(*(run.value(0.0, torch.eye(12)) for run in runs), rtol=0, atol=5e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"architecture": "mscale"},
        {"mixed_precision": True, "method": "weak"},
        {"noise": "three-point", "jump": 3**0.5},
        {"optimizer": "rmsprop", "schedule": "exponential"},
        {"rank": 0},
        {"antithetic": False, "trace_decay": 0.5},
    ],
)
@pytest.mark.slow
def test_a_setting_takes_effect_and_still_learns(settings):
    problem = heat(exact=lambda t, x: x.square().sum(1, True) + 3 * (1 - t))
    common = {
        "iterations": 150 if "method" in settings else 30,
        "paths": 64,
        "method": settings.get("method"),
    }
    changed, usual = tiny(problem, **common | settings), tiny(problem, **common)
    assert not torch.equal(changed.value(0.0, X), usual.value(0.0, X))
    assert changed.summary["errors"]["re1"] < 0.5 * changed.summary["constant_errors"]["re1"]


def test_training_never_sees_the_exact_solution():
    runs = [tiny(heat(exact=exact)) for exact in (None, lambda t, x: x[:, 0])]
    assert torch.equal(*(run.value(0.0, X) for run in runs))


def test_a_split_source_is_the_sum_of_its_parts():
    split = drdm.SplitSource(lambda t, x, v: v.sin(), lambda t, x: x[:, 0])
    runs = [tiny(heat(source=source)) for source in (split, lambda t, x, v: v.sin() + x[:, :1])]
    assert torch.equal(*(run.value(0.0, X) for run in runs))


def test_keywords_override_the_config():
    config = drdm.Config(**TINY, seed=4)
    assert (
        drdm.solve(heat(), config=dataclasses.replace(config, seed=5), iterations=2).summary[
            "iterations"
        ]
        == 2
    )


def test_own_network(tmp_path):
    network = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    before = network[0].weight.clone()
    solution = tiny(heat(), network=network, out=tmp_path)
    assert torch.equal(network[0].weight, before)
    assert not torch.equal(solution._model.approximation.own[0].weight, before)
    assert torch.equal(drdm.load(tmp_path, network=network).value(0.0, X), solution.value(0.0, X))
    with pytest.raises(drdm.InputError, match="its own network"):
        drdm.load(tmp_path)


def test_the_callback_sees_each_iterate_and_can_stop():
    values = []

    def callback(state):
        values.append(state.solution.value(0.0, X))
        return state.iteration == 4

    solution = tiny(heat(), callback=callback)
    assert len(values) == solution.summary["iterations"] == 4
    assert torch.equal(values[-1], solution.value(0.0, X)) and not torch.equal(*values[:2])


def test_large_inputs_are_evaluated_in_chunks(monkeypatch):
    solution, sizes = tiny(heat()), []
    whole = torch.from_numpy(solution.value(torch.linspace(0, 1, 5), X.numpy()))
    monkeypatch.setattr(evaluation, "_CHUNK", 32)
    solution._model.approximation.register_forward_pre_hook(
        lambda _, args: sizes.append(len(args[1]))
    )
    torch.testing.assert_close(solution.value(torch.linspace(0, 1, 5), X.tolist()), whole)
    assert sizes == [2, 2, 1]


@pytest.mark.slow
def test_a_tolerance_extends_training():
    problem = heat(exact=lambda t, x: x.square().sum(1, True) + 3 * (1 - t))
    summary = tiny(problem, tolerance=0.03, iterations=4, paths=64).summary
    assert summary["tolerance_met"] and summary["iterations"] > 4
    assert summary["errors"]["re1"] < 0.06
    assert (
        tiny(problem, tolerance=1e-9, iterations=1, effort=0.001).summary["tolerance_met"] is False
    )


@pytest.mark.slow
def test_the_schedule_fits_a_time_budget(monkeypatch):
    from types import SimpleNamespace

    from drdm_fast.solvers.network import training as loop

    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(loop, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    solution = tiny(
        heat(),
        iterations=None,
        max_seconds=40,
        callback=lambda _: setattr(clock, "now", clock.now + 1),
    )
    assert solution.summary["iterations"] == 40
    assert solution.history[-1]["learning_rate"] < 0.03 * solution.config.learning_rate


def test_the_closing_check_follows_the_work_that_was_done():
    def run(**settings):
        return tiny(heat(), callback=lambda state: state.iteration == 5, **settings).summary

    cut_short, planned = run(iterations=None, max_seconds=1000), run(iterations=5)
    assert cut_short["work"] == planned["work"]
    assert cut_short["estimated_error"]["paths"] == planned["estimated_error"]["paths"]


def test_divergence_is_announced_and_recovered_from():
    with pytest.warns(RuntimeWarning, match="diverged .* starting again with time_weight"):
        solution = tiny(drdm.problems.get("qlp2a", 20), learning_rate=30.0, iterations=40, paths=64)
    assert solution.summary["errors"]["re1"] < solution.summary["constant_errors"]["re1"]
    with pytest.raises(drdm.TrainingError, match="tangent method diverged"):
        tiny(drdm.problems.get("qlp2a", 20), method="tangent", learning_rate=30.0, iterations=40)


def test_the_weak_form_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(Tangent, "has_diverged", staticmethod(lambda *_: True))
    with pytest.warns(RuntimeWarning, match="diverged"):
        summary = tiny(heat(), iterations=12).summary
    assert summary["method"] == "weak" and len(summary["recoveries"]) == 2


@pytest.mark.slow
def test_a_logarithm_that_does_harm_is_undone(tmp_path):
    """A smooth digital spans orders of magnitude, but its logarithm has a kink."""
    problem = heat(dim=4, start=drdm.Box(-2, 2), terminal=lambda x: (20 * (x[:, 0] - 2)).sigmoid())
    settings = {"iterations": 50, "correction": True, "aim": "value"}
    solution = solve(problem, out=tmp_path, **settings)
    assert "log v gave a doubtful answer" in solution.summary["recoveries"][-1]
    assert not solution._model.blueprint.logarithmic
    assert drdm.load(tmp_path).value(0.0, [2.0, 0, 0, 0]).item() == pytest.approx(0.5, rel=0.15)
