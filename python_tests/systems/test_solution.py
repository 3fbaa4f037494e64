"""A system's solution is a whole one: it differentiates, simulates, plots, saves and resumes."""

import csv
import functools
import json
import pickle

import numpy as np
import pytest
import torch
from run.launching import torchrun

import drdm_fast as drdm
from drdm_fast import evaluate, train
from drdm_fast.solvers import SOLVERS
from drdm_fast.storage import system_folder

SOURCE = """
import drdm_fast as drdm

def pair(dim=1, turn=1.0):
    def member(own):
        return drdm.ParabolicProblem(
            dim=dim,
            horizon=1.0,
            diffusion=1.0,
            source=lambda t, x, v: (1 - 2 * own) * turn * v[:, 1 - own],
            terminal=lambda x: (1 - own) * x.cos().mean(1),
            start=drdm.Box(-1, 1),
        )

    return drdm.System({"real": member(0), "=imaginary": member(1)})
"""
exec(SOURCE, names := {})
pair = names["pair"]
X = torch.linspace(-1, 1, 7)[:, None]


def exact(t, x, turn=1.0):
    angle = torch.as_tensor(turn * (1 - t))
    heights = torch.stack([angle.cos(), angle.sin()]) * torch.as_tensor((t - 1) / 2).exp()
    return x.cos().mean(1, True) * heights


@functools.cache
def solved():
    return drdm.solve(pair(), progress=False)


def close(found, expected, tolerance=2e-3):
    return found.shape == expected.shape and (found - expected).abs().max() < tolerance


def test_values_and_derivatives_have_an_axis_for_the_members():
    solution = solved()
    assert close(solution.value(0.4, X), exact(0.4, X))
    assert close(solution.gradient(0.0, X), (-exact(0.0, X) * X.tan())[..., None])
    assert close(solution.hessian(0.0, X), -exact(0.0, X)[..., None, None], 1e-2)
    rate = torch.func.jacfwd(lambda t: exact(t, X))(torch.tensor(0.4))
    assert close(solution.time_derivative(0.4, X), rate, 1e-2)
    assert solution["real"].value(0.0, X).equal(solution.value(0.0, X)[:, 0])
    assert solution[1] is solution["=imaginary"] and "system of 2 members" in repr(solution)
    assert solution.value(0.0, np.zeros((3, 4, 1))).shape == (3, 4, 2)
    assert solution.module()(0.0, X).shape == (7, 2)
    with pytest.raises(drdm.InputError, match="Did you mean 'real'"):
        solution["reel"]


def test_paths_confirm_it():
    solution = solved()
    value, stderr = solution.refine(0.0, X[:2])
    assert ((value - exact(0.0, X[:2])).abs() < 4 * stderr + 3e-4).all()
    paths = solution.simulate([0.0], paths=4000)
    assert paths.states.shape == (len(paths.times), 4000, 2, 1)
    assert close(paths.payoff.mean(0), exact(0.0, X[3:4])[0], 0.04)


def test_far_from_its_start_all_members_are_solved_again():
    far = torch.tensor([[31.0]])
    assert close(solved().value(0.3, far), exact(0.3, far))


def test_its_picture_has_a_panel_for_each_member():
    titles = [axes.get_title() for axes in solved().plot().axes]
    assert titles == ["real: value", "=imaginary: value"]


def test_it_is_saved_loaded_and_pickled(tmp_path):
    solution = solved()
    solution.save(tmp_path / "run")
    with pytest.raises(drdm.InputError, match="already holds a run"):
        solution.save(tmp_path / "run")
    bare, whole = (drdm.load(tmp_path / "run", problem) for problem in (None, pair()))
    for other in bare, whole, pickle.loads(pickle.dumps(solution)):
        assert other.value(0.2, X).equal(solution.value(0.2, X))
        assert other.summary["estimated_error"] == solution.summary["estimated_error"]
    assert whole.estimate_error(0.0, X).error.abs().max() < 0.02
    with pytest.warns(RuntimeWarning, match="differs in its source or running cost of member"):
        drdm.load(tmp_path / "run", pair(turn=2.0))
    with pytest.raises(drdm.InputError, match="must be a System"):
        drdm.load(tmp_path / "run", pair()[0])


def test_its_folder_is_not_taken_for_that_of_one_problem(tmp_path):
    one = drdm.ParabolicProblem(dim=1, horizon=1, diffusion=1, terminal=1, start=0)
    drdm.solve(one, out=tmp_path / "one", progress=False)
    solved().save(tmp_path / "both")
    with pytest.raises(drdm.InputError, match="one problem, not of a system"):
        drdm.solve(pair(), out=tmp_path / "one", resume=True)
    with pytest.raises(drdm.InputError, match="a system, not of one problem"):
        drdm.solve(one, out=tmp_path / "both", resume=True)


@pytest.mark.slow
def test_members_that_are_solved_in_turn_go_on_after_a_crash(tmp_path, monkeypatch):
    monkeypatch.setattr(SOLVERS["regression"], "together", lambda tasks, coupling: None)
    write = system_folder.checkpoint

    def crash(folder, members):
        write(folder, members)
        if json.loads((folder / "system.json").read_text())["round"] == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(system_folder, "checkpoint", crash)
        drdm.solve(pair(5), out=tmp_path, progress=False)
    with pytest.raises(drdm.InputError, match=r"differs|changed"):
        drdm.solve(pair(5, 2.0), out=tmp_path, resume=True)
    solution = drdm.solve(pair(5), out=tmp_path, resume=True, progress=False)
    x = torch.zeros(1, 5)
    assert close(solution.value(0.0, x), exact(0.0, x), 6e-3)
    assert json.loads((tmp_path / "system.json").read_text())["round"] <= 6
    assert not list(tmp_path.glob("round-*"))


def test_the_commands_give_a_column_for_each_member(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pair.py").write_text(SOURCE)
    (tmp_path / "points.csv").write_text("x\n0.0\n0.5\n")
    assert train.main(["pair.py:pair", "--out", "run"]) == 0
    assert train.main(["pair.py:pair", "--out", "run", "--resume"]) == 0
    options = [
        "--points",
        "points.csv",
        "--problem",
        "pair.py:pair",
        "--gradient",
        "--out",
        "v.csv",
    ]
    assert evaluate.main(["run", *options]) == 0
    header, *rows = csv.reader((tmp_path / "v.csv").read_text().splitlines())
    assert header == [
        "real_value",
        "real_gradient_1",
        "'=imaginary_value",
        "'=imaginary_gradient_1",
    ]
    assert close(
        torch.tensor(np.array(rows, float))[:, ::2], exact(0.0, torch.tensor([[0.0], [0.5]]))
    )


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 5])
def test_two_ranks_solve_it(tmp_path, dim):
    (tmp_path / "pair.py").write_text(SOURCE)
    arguments = f"{tmp_path}/pair.py:pair", f"--dim={dim}", f"--out={tmp_path}/run"
    result = torchrun("-m", "drdm_fast.train", *arguments)
    assert result.returncode == 0, result.stderr[-3000:]
    solution = drdm.load(tmp_path / "run")
    x = torch.zeros(1, dim)
    assert solution.summary["ranks"] == 2 and close(solution.value(0.0, x), exact(0.0, x), 6e-3)


def test_a_family_of_systems():
    family = drdm.Family(functools.partial(pair, 1), progress=False)
    risks = family.sensitivities(0.0, X, turn=1.0)
    slopes = torch.func.jacfwd(lambda turn: exact(0.0, X, turn))(torch.tensor(1.0))
    assert close(risks.value, exact(0.0, X)) and close(risks.by["turn"], slopes)
    fit = family.fit(drdm.Observation(0.0, X, exact(0.0, X, 1.3)), {"turn": 1.0})
    assert fit.parameters["turn"] == pytest.approx(1.3, rel=1e-3) and len(fit.plot().axes) == 2


def test_a_family_of_layered_walls():
    def wall(k, place):
        layers = drdm.Conductivity(lambda x: torch.where(x < place, k, 1.0))
        return drdm.EllipticProblem(
            dim=1, domain=drdm.Box(0, 1), diffusion=layers, boundary=lambda x: x
        )

    def at_a_tenth(k, place):
        return 0.1 / (place + k * (1 - place))

    risks = drdm.Family(wall).sensitivities([0.1], k=3.0, place=0.4)
    slopes = torch.func.grad(at_a_tenth, (0, 1))(torch.tensor(3.0), torch.tensor(0.4))
    assert [float(each) for each in risks.by.values()] == pytest.approx(
        [*map(float, slopes)], rel=5e-3
    )
