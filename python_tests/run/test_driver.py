"""Which solver runs, when it hands on, and what a program sees of a sweep."""

import dataclasses
import math

import pytest
import torch
from harness import solvers_for
from support import heat, steering

import drdm_fast as drdm
from drdm_fast.run import driver
from drdm_fast.run.driver import Driver
from drdm_fast.solvers.lattice import refinement
from drdm_fast.solvers.network.defaults import resolve
from drdm_fast.solvers.network.solver import NetworkSolver

QUIET = {"progress": False}
X = torch.tensor([[-0.5], [0.25]])


def line(**changes):
    return heat(**{"dim": 1, "start": drdm.Box(-1, 1)} | changes)


@pytest.mark.parametrize(
    ("dim", "settings", "solvers"),
    [
        (1, {}, "lattice network"),
        (1, {"tolerance": 0.01, "effort": 2, "seed": 3, "max_seconds": 9}, "lattice network"),
        (4, {}, "regression network"),
        (1, {"method": "sweep"}, "lattice"),
        (4, {"method": "sweep"}, "regression"),
        (1, {"method": "lattice"}, "lattice"),
        (1, {"method": "regression"}, "regression"),
        (1, {"method": "network"}, "network"),
        (1, {"method": "tangent"}, "network"),
        (1, {"iterations": 5}, "network"),
        (1, {"time_steps": 5}, "network"),
        (1, {"width": 8}, "network"),
        (1, {"preset": "paper"}, "network"),
    ],
)
def test_which_solvers_are_tried(dim, settings, solvers):
    assert solvers_for(line(dim=dim), **settings) == solvers.split()


@pytest.mark.parametrize("name", drdm.problems.names()[:9])
def test_the_papers_problems_keep_their_networks(name):
    assert solvers_for(drdm.problems.get(name, 100 if name == "hjb2" else 20)) == ["network"]


@pytest.mark.parametrize(
    ("problem", "settings", "cause"),
    [
        (line, {"iterations": 5}, "iterations is for a network"),
        (line, {"network": torch.nn.Linear(2, 1)}, "network is for a network"),
        (lambda: drdm.problems.get("hjb1a", 600), {}, "cannot take a control problem with more"),
        (lambda: drdm.problems.get("sine-gordon", 5), {}, "more than 3 dimensions.*an elliptic"),
        (lambda: line(dim=4), {"method": "lattice"}, "more than 3 dimensions"),
    ],
)
@pytest.mark.slow
def test_a_sweep_by_name_refuses_what_it_cannot_serve(problem, settings, cause):
    with pytest.raises(drdm.InputError, match=cause):
        drdm.solve(problem(), **{"method": "sweep"} | settings)


def test_a_swept_runs_config_repeats_it_and_iterations_still_train():
    first = drdm.solve(line(), **QUIET)
    assert torch.equal(drdm.solve(line(), first.config).value(0.0, X), first.value(0.0, X))
    summary = drdm.solve(line(), first.config, iterations=2).summary
    assert (summary["method"], summary["iterations"]) == ("tangent", 2)


def test_the_summary_and_the_history_have_a_networks_keys():
    problem = line(exact=lambda t, x: x.square() + 1 - t)
    swept, trained = drdm.solve(problem, **QUIET), drdm.solve(problem, iterations=2, **QUIET)
    assert swept.summary.keys() == trained.summary.keys()
    assert swept.summary["estimated_error"].keys() >= trained.summary["estimated_error"].keys()
    assert swept.history[0].keys() == trained.history[0].keys() - {"learning_rate"}
    assert swept.history[-1]["re1"] == swept.summary["errors"]["re1"] < 1e-4


@pytest.mark.parametrize("dim", [1, 4])
def test_a_callback_sees_each_pass_and_can_stop(dim):
    seen = []

    def watch(state):
        seen.append((state.iteration, state.solution.value(0.0, torch.zeros(dim)).item()))
        return True

    summary = drdm.solve(line(dim=dim), callback=watch, **QUIET).summary
    assert seen == [(1, pytest.approx(dim, rel=0.05))]
    assert (summary["method"], summary["iterations"]) == ("sweep", 1)
    assert bool(summary["doubts"]) == (dim == 1)  # One lattice cannot tell its own error.


def test_an_interrupted_sweep_resumes_to_the_same_values(tmp_path):
    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        drdm.solve(line(), out=tmp_path, callback=interrupt, **QUIET)
    with pytest.raises(drdm.InputError, match="differs in its diffusion"):
        drdm.solve(line(diffusion=2.0), out=tmp_path, resume=True)
    resumed = drdm.solve(line(), out=tmp_path, resume=True)
    assert torch.equal(resumed.value(0.0, X), drdm.solve(line(), **QUIET).value(0.0, X))


@pytest.fixture
def cramped(monkeypatch):
    """Every lattice ends too soon, so that all of them agree on a wrong answer."""
    explore = refinement.explore

    def narrow(*arguments):
        cloud = explore(*arguments)
        return dataclasses.replace(cloud, low=cloud.low * 0 - 1.5, high=cloud.high * 0 + 1.5)

    monkeypatch.setattr(refinement, "explore", narrow)
    monkeypatch.setattr(refinement, "find_tails", lambda *_: None)
    monkeypatch.setattr(refinement, "_MOST_STEPS", 256)


def test_paths_catch_what_finer_lattices_agree_on(cramped):
    with pytest.warns(drdm.AccuracyWarning, match="fresh paths do not"):
        solution = drdm.solve(line(), method="sweep", **QUIET)
    error = 1 - solution.value(0.0, X).mean() / (X.square() + 1).mean()
    assert solution.summary["method"] == "sweep"
    assert solution.summary["estimated_error"]["re1"] > error / 3 > 0.05


@pytest.mark.slow
def test_a_doubted_sweep_hands_on_and_the_run_resumes(cramped, tmp_path):
    def interrupt(state):
        if state.iteration == 20:
            raise KeyboardInterrupt

    short = QUIET | {"effort": 0.02, "aim": "value"}
    whole = drdm.solve(line(), **short)
    assert whole.summary["method"] == "tangent"
    torch.testing.assert_close(whole.value(0.0, X), X[:, 0] ** 2 + 1, rtol=0.05, atol=0)
    with pytest.raises(KeyboardInterrupt):
        drdm.solve(line(), out=tmp_path, callback=interrupt, checkpoint_seconds=0, **short)
    resumed = drdm.solve(line(), out=tmp_path, resume=True, checkpoint_seconds=60)
    assert torch.equal(resumed.value(0.0, X), whole.value(0.0, X))


@pytest.mark.slow
def test_a_narrow_network_starts_from_the_sweep_and_is_dropped_if_it_does_worse(monkeypatch):
    found = []

    def untrained(solver):
        found.append(solver.model.value(0 * X, X).detach())
        raise drdm.TrainingError("diverged")

    monkeypatch.setattr(Driver, "_stands", lambda *_: False)
    monkeypatch.setattr(NetworkSolver, "improve", untrained)
    monkeypatch.setattr(resolve, "allows_wide", lambda *_: False)
    summary = drdm.solve(line(), **QUIET).summary
    torch.testing.assert_close(found[0], X.square() + 1, rtol=0.05, atol=0)
    assert summary["method"] == "sweep" and "no better" in summary["recoveries"][0]


@pytest.mark.slow
def test_a_resumed_network_that_does_worse_goes_back_to_the_sweep(monkeypatch, tmp_path):
    def interrupt(state):
        if state.iteration == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(Driver, "_stands", lambda *_: False)
    short = QUIET | {"effort": 0.02, "aim": "value"}
    whole = drdm.solve(line(), **short)
    with pytest.raises(KeyboardInterrupt):
        drdm.solve(line(), out=tmp_path, callback=interrupt, checkpoint_seconds=0, **short)
    resumed = drdm.solve(line(), out=tmp_path, resume=True, checkpoint_seconds=60)
    assert resumed.summary["method"] == whole.summary["method"] == "sweep"
    assert resumed.summary["estimated_error"] == whole.summary["estimated_error"]
    assert torch.equal(resumed.value(0.0, X), whole.value(0.0, X))


def test_a_controlled_lattice_that_breaks_away_leaves_the_coarser_answer(monkeypatch):
    march, calls = refinement.solve_level, []

    def exploited(equation, lattice, schedule, thin):
        level = march(equation, lattice, schedule, thin)
        calls.append(len(schedule) > 64)
        return dataclasses.replace(level, values=level.values * (1e6 if calls[-1] else 1))

    monkeypatch.setattr(refinement, "solve_level", exploited)
    problem = steering(dim=1, control_dim=1, start=1.0)
    solution = drdm.solve(problem, method="sweep", tolerance=1e-9, aim="value", **QUIET)
    assert sum(calls) == 1
    assert solution.value(0.0, [1.0]).item() == pytest.approx(0.5 + math.log(2) / 4, rel=1e-3)


def test_a_function_that_refuses_a_sweep_gets_a_network():
    problem = line(dim=4, source=lambda t, x: torch.from_numpy(x.numpy()[:, 0].copy()))
    summary = drdm.solve(problem, callback=lambda _: True, **QUIET).summary
    assert summary["method"] == "tangent" and "source, called with" in summary["recoveries"][0]
    with pytest.raises(drdm.InputError, match="source, called with"):
        drdm.solve(problem, method="sweep", **QUIET)


def test_a_value_that_no_lattice_sees_is_doubted():
    with pytest.warns(drdm.AccuracyWarning, match="exactly 0"):
        drdm.solve(line(terminal=lambda x: (x - 30).relu()), **QUIET)


@pytest.mark.slow
def test_an_equation_without_a_solution_is_not_answered():
    """v″ + 5eᵛ = 0 has none: the factor may be 3.51 at most."""
    problem = drdm.EllipticProblem(
        dim=1, diffusion=math.sqrt(2), domain=drdm.Box(0, 1), source=lambda x, v: -5 * v.exp()
    )
    with pytest.raises(drdm.TrainingError, match="did not stay finite"):
        drdm.solve(problem, method="sweep", effort=0.002, **QUIET)


@pytest.mark.parametrize(("settings", "passes"), [({}, 0), ({"aim": "value"}, 1)])
def test_least_squares_on_trial_give_up_a_dense_problem_unjudged(settings, passes, monkeypatch):
    class Handed(Exception):
        pass

    def stop(*_):
        raise Handed

    judged = []
    monkeypatch.setattr(NetworkSolver, "improve", stop)
    monkeypatch.setattr(driver, "judge", lambda *_: judged.append(1) or stop())
    with pytest.raises(Handed):
        drdm.solve(drdm.problems.get("random-network", 8), **QUIET, **settings)
    assert len(judged) == passes
