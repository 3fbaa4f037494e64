import csv
import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from storage.stored_problems import PROBLEMS, SWEPT, TRAINED
from support import heat, steering, tiny

import drdm_fast as drdm

STORED = Path(__file__).with_name("format_1")
X = torch.randn(5, 3, generator=torch.Generator().manual_seed(0)) / 4


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    solution = tiny(steering(control_bounds=(-0.2, 1)))
    solution.save(folder)
    return solution, folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[1], tmp_path / "run")


def test_a_round_trip_without_the_problem(saved):
    solution, loaded = saved[0], drdm.load(saved[1])
    for name in "value", "gradient", "control":
        assert torch.equal(getattr(loaded, name)(0.4, X), getattr(solution, name)(0.4, X))
    assert (loaded.history, loaded.summary, loaded.config) == (
        solution.history,
        solution.summary,
        solution.config,
    )
    with pytest.raises(drdm.InputError, match="problem="):
        loaded.estimate_error(0.0, X)


def test_an_elliptic_round_trip(tmp_path):
    problem = drdm.EllipticProblem(
        dim=3, domain=drdm.Box(-1, [1, 2, 3]), diffusion=1, boundary=lambda x: x[:, 0] ** 2
    )
    solution = tiny(problem, out=tmp_path, method="strong")
    assert torch.equal(drdm.load(tmp_path, problem).value(X), solution.value(X))
    with pytest.raises(drdm.InputError, match="boundary function"):
        drdm.load(tmp_path).value(X)


def test_nothing_is_overwritten(saved, folder):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    for action in saved[0].save, lambda out: tiny(heat(), out=out):
        with pytest.raises(drdm.InputError, match="already holds a run"):
            action(folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("name", ["model.safetensors", "summary.json", "metrics.csv"])
def test_a_truncated_file(folder, name):
    os.truncate(folder / name, (folder / name).stat().st_size // 2)
    with pytest.raises(drdm.InputError, match=f"{name} is truncated"):
        drdm.load(folder)


def test_a_flipped_bit(folder):
    data = bytearray((folder / "model.safetensors").read_bytes())
    data[-1] ^= 1
    (folder / "model.safetensors").write_bytes(data)
    with pytest.raises(drdm.InputError, match="checksum"):
        drdm.load(folder)


def test_a_newer_format(folder):
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"format_version": 99}))
    with pytest.raises(drdm.InputError, match="newer"):
        drdm.load(folder)


def test_mismatches(folder):
    with pytest.raises(drdm.InputError, match=r"its horizon is 2\.0, not 1\.0"):
        drdm.load(folder, steering(horizon=2.0))
    shutil.copy(STORED / "finished/model.safetensors", folder)
    with pytest.raises(drdm.InputError, match="different runs"):
        drdm.load(folder)


def test_a_pickle_is_not_loaded(folder):
    torch.save({"weights": X}, folder / "model.safetensors")
    with pytest.raises(drdm.InputError, match="corrupt"):
        drdm.load(folder)


@pytest.mark.parametrize("name", ["finished", "interrupted", "elliptic"])
def test_format_1_still_opens(name, tmp_path):
    """These folders were written by the release that introduced the format. Never rewrite them."""
    expected = json.loads((STORED / "expected.json").read_text())[name]
    folder = shutil.copytree(STORED / name, tmp_path / name)
    problem = drdm.problems.get(expected["problem"], 3)
    solution = drdm.solve(problem, out=folder, resume=True)
    found = solution.value(*expected["arguments"])
    assert found.tolist() == pytest.approx(
        expected["value"], abs=1e-3 if name == "interrupted" else 1e-5
    )
    assert len(solution.history) == expected["rows"]


def test_a_format_2_run_of_the_paper_preset_resumes_with_its_own_test_network(tmp_path):
    """It was interrupted after 9 of 12 iterations, with a pool, RMSProp and one test network."""
    folder = shutil.copytree(STORED.with_name("format_2") / "paper", tmp_path / "run")
    rows = list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))
    solution = drdm.solve(drdm.problems.get("qlp2a", 3), out=folder, resume=True)
    assert solution.summary["iterations"] == 12 and not solution.config._internal["fresh_ascent"]
    earlier = [{name: float(cell) for name, cell in row.items()} for row in rows]
    assert drdm.load(folder).history[: len(rows)] == earlier
    assert solution.value(0.0, [[0.5] * 3]).item() == pytest.approx(-0.66853, abs=2e-3)


@pytest.mark.parametrize("name", PROBLEMS)
def test_format_2_still_opens_and_resumes(name, tmp_path):
    """These too are never rewritten. Without its summary, a folder goes on from its checkpoint."""
    stored, x = STORED.with_name("format_2"), [[0.5] * PROBLEMS[name].dim]
    expected = json.loads((stored / "expected.json").read_text())[name]
    arguments = (x,) if name == "elliptic" else (0.0, x)
    folder = shutil.copytree(stored / name, tmp_path / name)
    assert drdm.load(folder).value(*arguments).item() == pytest.approx(expected, abs=1e-5)
    if control := json.loads((stored / "expected.json").read_text()).get(f"{name} u"):
        assert drdm.load(folder).control(0.0, x)[0].tolist() == pytest.approx(control, abs=1e-5)
    (folder / "summary.json").unlink()
    resumed = drdm.solve(PROBLEMS[name], out=folder, resume=True)
    if control:  # Its closing correction is measured anew, with what a better control would save.
        assert resumed.control(0.0, x)[0].tolist() == pytest.approx(control, abs=1e-5)
    else:
        assert resumed.value(*arguments).item() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", SWEPT)
@pytest.mark.filterwarnings("error::RuntimeWarning")  # that the problem's fingerprint differs
def test_format_3_still_opens(name):
    """Nor are these rewritten."""
    stored, x = STORED.with_name("format_3"), [[0.5] * SWEPT[name].dim]
    expected = json.loads((stored / "expected.json").read_text())[name]
    for solution in drdm.load(stored / name), drdm.load(stored / name, SWEPT[name]):
        assert solution.value(0.25, x).item() == pytest.approx(expected["value"], abs=1e-5)
        if control := expected.get("control"):
            assert solution.control(0.25, x)[0].tolist() == pytest.approx(control, abs=1e-5)


@pytest.mark.parametrize("name", TRAINED)
def test_a_format_3_network_opens_and_resumes_to_the_same_value(name, tmp_path):
    """Nor these. Their histories began without both players' figures."""
    stored, problem = STORED.with_name("format_3") / "networks", TRAINED[name][0]
    expected = json.loads((stored / "expected.json").read_text())[name]
    arguments = (*(() if name == "strong" else (0.25,)), [[0.5] * 3])
    assert drdm.load(stored / name).value(*arguments).item() == pytest.approx(expected, abs=1e-5)
    folder = shutil.copytree(stored / f"{name}_interrupted", tmp_path / name)
    resumed = drdm.solve(problem, out=folder, resume=True)
    assert resumed.value(*arguments).item() == pytest.approx(expected, abs=1e-3)
    assert drdm.load(folder).history == resumed.history and len(resumed.history) == 6
