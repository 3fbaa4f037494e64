"""The benchmarks' entry points on the stand-in, at small sizes, and the report's own machinery."""

import json
import subprocess
import sys

import pytest
from gpu.stand_in import for_child_processes
from support import ROOT, search_path

from benchmarks import iteration, outside, practice, record, runs, scaling, timing
from benchmarks.gpu_report.__main__ import main
from benchmarks.gpu_report.stages import STAGES, Setup
from drdm_fast.ops import selfcheck

SMALL = {"paths": 8, "width": 8, "depth": 2, "device": "cuda"}


@pytest.mark.slow
@pytest.mark.parametrize("case", iteration.CASES, ids=lambda case: f"{case[0]} {case[1]}")
def test_an_iteration_of_each_case_on_both_back_ends(case, stand_in, monkeypatch):
    monkeypatch.setattr(iteration, "ROUNDS", 1)
    _, name, dim, settings = case
    sizes = {"probes": 4} if name == "allen-cahn" else {"time_steps": 2}
    sizes |= {"pool_size": 16, "test_functions": 8} if "pool_size" in settings else {}
    times = iteration.compare(name, min(dim, 8), settings | SMALL | sizes)
    assert min(times.values()) > 0 and stand_in.calls


@pytest.mark.slow
def test_the_other_entry_points(stand_in, monkeypatch, tmp_path):
    assert practice.solve("exchange_option", 0, "cuda")["re1"] < 0.01
    assert runs.outcome("qlp1", 4, iterations=2, device="cuda")["error"] > 0
    assert scaling.cost("allen-cahn", 8, "cuda")["seconds"] > 0
    assert outside.solve(("default_risk.py:problem", None, 57.3), "cuda")["seconds"] > 0
    monkeypatch.setattr(record, "RESULTS", tmp_path)
    monkeypatch.setattr(sys, "argv", ["iteration", "--device=cuda", "--only=tangent/call_1d"])
    iteration.main()
    stored = json.loads((tmp_path / "iteration-gpu.json").read_text())
    assert stored["environment"]["gpu"] and list(stored["results"]) == ["tangent/call_1d/1"]


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["ops", "kernels", "other-kernels", "minimax", "solvers"])
def test_a_stage_of_the_report(stage, stand_in, monkeypatch):
    """Neither Triton nor the compiler can run on the stand-in."""
    selfcheck.mismatches.cache_clear()  # as in the new process that each stage gets
    monkeypatch.setattr(Setup, "backends", ["native"])
    monkeypatch.setattr("benchmarks.kernels.race", once_without_triton)
    monkeypatch.setattr("torch.compile", lambda function, **_: function)
    figures = {name: item() for name, item in STAGES[stage](Setup("cuda", small=True)).items()}
    assert figures and all(figures.values()) and stand_in.calls
    if stage == "minimax":
        counts = figures["qlp2b, d = 20, an iteration on native"]
        assert counts["synchronisations"] == 0 < counts["operations"]


def once_without_triton(calls, rounds):
    return timing.race({name: calls[name] for name in ("native", "eager", "compiled")}, 1)


def report(*arguments):
    command = [sys.executable, "-m", "benchmarks.gpu_report", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_a_group_of_one_rank_uses_its_collectives(tmp_path, monkeypatch):
    for_child_processes(tmp_path / "site", monkeypatch)
    result = report("nccl", "--small", "--out", tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "backend cuda:nccl; ranks 1" in (tmp_path / "report.md").read_text()


FAULTS = """
import os, time
from benchmarks.gpu_report.stages import STAGES
fine = lambda: {"seconds": 1.5}
faults = {"raises": lambda: 1 / 0, "crashes": os.abort, "after": fine}
STAGES["ops"] = lambda setup: faults
STAGES["nccl"] = lambda setup: {"next": fine}
STAGES["tests"] = lambda setup: {"hangs": lambda: time.sleep(600), "last": fine}
"""


@pytest.mark.slow
def test_no_fault_stops_the_rest_of_the_report(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(FAULTS)
    monkeypatch.setenv("PYTHONPATH", search_path(tmp_path))
    result = report("ops", "nccl", "--device=cpu", "--out", tmp_path)
    assert result.returncode == 1
    assert report("tests", "--device=cpu", "--seconds=4", "--out", tmp_path).returncode == 1
    text = (tmp_path / "report.md").read_text()
    for line in "raises: FAILED", "crashes: DID NOT END", "after: passed", "last: not reached":
        assert f"- {line}" in text
    assert "ZeroDivisionError" in text and "- next: passed; seconds 1.5" in text


def test_the_report_needs_a_gpu_unless_it_is_a_rehearsal(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gpu_report", f"--out={tmp_path / 'out'}"])
    with pytest.raises(SystemExit):
        main()
    assert "sees no GPU" in capsys.readouterr().err and not (tmp_path / "out").exists()
