"""No route overwrites a user's file or a saved model, and none refuses a run that can go on."""

import copy
import csv
import json
import shutil

import pytest
from support import heat, tiny

import drdm_fast as drdm
from drdm_fast import train

SMALL = ["--iterations=2", "--paths=16", "--time-steps=3", "--width=8"]
OWN = """
from support import heat
def problem(call=True, other: bool = None, word="no", size=1.0, bare=0):
    assert word == "no"
    return heat(diffusion=size, terminal=lambda x: (1 if call and not other else 0 * x[:, 0]) * 1.0)
"""


@pytest.fixture(autouse=True)
def in_project(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    (tmp_path / "project/own.py").write_text(OWN)


@pytest.fixture
def run(tmp_path):
    return tmp_path / "project/run"


def main(*arguments):
    return train.main([*arguments, "--out=run"])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refused(folder, capsys, cause, *arguments):
    before = contents(folder)
    assert main(*arguments) == 2 and cause in capsys.readouterr().err
    assert contents(folder) == before


@pytest.mark.parametrize("route", [[], ["--resume"], ["--repeat=2"], ["--repeat=2", "--resume"]])
@pytest.mark.parametrize("name", ["summary.json", "training.png", "metrics.csv", "config.toml"])
def test_a_users_own_file_is_kept(run, capsys, route, name):
    run.mkdir()
    (run / name).write_text("{}" if name.endswith("json") else "seed = 1")
    refused(run, capsys, f"{name} exists", "cde", "--dim=2", *route, *SMALL)


def test_resume_names_no_problem_by_itself(run, capsys):
    refused(run, capsys, "is not a run folder", "--resume")
    run.mkdir()
    (run / "notes.txt").write_text("mine")
    refused(run, capsys, "is not a run folder", "--resume", "--repeat=2")
    assert main("qlp1", "--dim=2", "--resume", *SMALL) == 0


def test_a_model_without_its_checkpoint_and_summary_is_kept(run):
    tiny(heat(), out=run)
    for name in "checkpoint.safetensors", "summary.json":
        (run / name).unlink()
    before = contents(run)
    with pytest.raises(drdm.InputError, match=r"replace its .*model\.safetensors"):
        tiny(heat(diffusion=2.0), out=run, resume=True)
    assert contents(run) == before


@pytest.mark.slow
def test_an_interrupted_repeat(run, capsys):
    assert main("qlp2a", "--dim=2", "--repeat=2", "--seed=5", *SMALL) == 0
    whole = json.loads((run / "summary.json").read_text())["mean"]["re1"]
    refused(run, capsys, "holds seeds 5 to 6", "qlp1", "--repeat=2", "--seed=0", "--resume")
    shutil.rmtree(run / "seed-6")
    for path in run.glob("*.*"):
        path.unlink()
    refused(run, capsys, "--resume and --repeat", "--resume")
    refused(run, capsys, "--resume and --repeat", "qlp1", *SMALL)
    refused(run, capsys, "does not match", "qlp1", "--resume", "--repeat=2")
    assert main("--resume", "--repeat=2") == 0
    assert json.loads((run / "summary.json").read_text())["mean"]["re1"] == whole
    assert main("--resume", "--repeat=3") == 0


def test_resuming_after_the_project_has_moved(tmp_path, monkeypatch, capsys):
    assert main("own.py:problem", *SMALL) == 0
    moved = (tmp_path / "project").rename(tmp_path / "moved")
    monkeypatch.chdir(moved)
    (moved / "run/summary.json").unlink()
    assert main("own.py:problem", "--resume") == 0
    (moved / "own.py").write_text(OWN.replace("size=1.0", "size=2.0"))
    refused(moved / "run", capsys, "differs in its", "own.py:problem", "--resume")


@pytest.mark.parametrize(
    ("parameter", "value"),
    [("call=no", 0), ("call=Off", 0), ("call=None", 0), ("other=n", 1), ("word=no", 1)],
)
def test_a_word_for_false(run, parameter, value):
    assert main("own.py:problem", f"--param={parameter}", "--effort=0") == 0
    assert drdm.load(run).value(0.0, [0.0] * 3).item() == pytest.approx(value, abs=1e-4)


def test_a_word_that_is_no_truth_value(run, capsys):
    refused(run, capsys, "must be true or false", "own.py:problem", "--param=call=nein")
    refused(run, capsys, "could be a word or a truth", "own.py:problem", "--param=bare=no")
    assert main("qlp1", "--dim=2", "--param=printed_sign=no", *SMALL) == 0
    assert drdm.load(run).summary["param"] == {"printed_sign": False}


@pytest.mark.parametrize(
    ("name", "value"), [("horizon", 0.5), ("terminal", lambda x: x.sin().mean(1)), ("start", 0.0)]
)
def test_a_changed_built_in_problem_is_the_users_own(run, name, value):
    original = drdm.problems.get("qlp1", 3)
    changed = copy.copy(original)
    setattr(changed, name, value)
    assert tiny(changed, out=run).summary["problem"] == "custom"
    assert tiny(original).summary["problem"] == "qlp1"
    with pytest.raises(drdm.InputError, match="problem="):
        drdm.load(run).estimate_error(0.0, [0.0] * 3)


def test_the_history_is_not_needed(run, tmp_path):
    solution, path = tiny(heat(), out=run), run / "metrics.csv"
    rows = list(csv.reader(path.read_text().splitlines()))
    lines = [";".join(row).replace(".", ",") + ";note" for row in rows]
    path.write_text("\r\n".join(["My run", *lines, ";;;", "mean;1;1;1"]), encoding="utf-16")
    assert drdm.load(run).history == solution.history
    path.unlink()
    with pytest.warns(RuntimeWarning, match="history is empty"):
        loaded = drdm.load(run)
    assert loaded.value(0.0, [0.0] * 3).equal(solution.value(0.0, [0.0] * 3))
    loaded.save(tmp_path / "copy")
    assert drdm.load(tmp_path / "copy").history == []


def test_a_list_of_features_in_a_config(run):
    (run.parent / "c.toml").write_text('features = ["curves", "maximum"]')
    assert main("own.py:problem", "--config=c.toml", *SMALL) == 0
    assert drdm.load(run).config._internal["features"] == "curves,maximum"
