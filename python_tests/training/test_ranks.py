import re
from pathlib import Path

import pytest
import torch
from training.launching import torchrun

import drdm_fast as drdm
from drdm_fast.train import main

pytestmark = pytest.mark.slow
FAILING = """
import os
from support import heat

calls = 0

def source(t, x, v):
    global calls
    calls += 1
    if calls > 300 and os.environ.get("RANK") == "1":
        os._exit(9)
    return 0 * v

problem = heat(source=source)
"""


def test_two_ranks_give_the_gradients_of_one():
    result = torchrun(Path(__file__).with_name("two_ranks.py"))
    assert result.returncode == 0, result.stderr[-3000:]
    assert result.stdout.count("14 agree; paths = 6 must be a multiple of 4") == 2


def test_a_failing_rank_ends_the_job_and_one_rank_can_finish_it(tmp_path):
    (tmp_path / "failing.py").write_text(FAILING)
    run = tmp_path / "run"
    arguments = [
        f"{tmp_path}/failing.py:problem",
        f"--out={run}",
        "--device=cpu",
        "--iterations=100",
        "--paths=32",
    ]
    arguments += ["--time-steps=4", "--checkpoint-seconds=0", "--timeout-seconds=20"]
    assert torchrun("-m", "drdm_fast.train", *arguments).returncode != 0
    assert (run / "checkpoint.safetensors").exists() and not (run / "summary.json").exists()
    rows = (run / "metrics.csv").read_text()
    assert main([*arguments, "--resume"]) == 0
    assert (run / "metrics.csv").read_text().startswith(rows)


def test_a_signal_to_one_rank_stops_both_between_logging_steps_and_they_leave_the_group(tmp_path):
    result = torchrun(Path(__file__).with_name("signalled.py"), tmp_path)
    first, second = map(int, re.findall(r"stopped after (\d+)", result.stdout))
    assert 3 <= first == second < 3000
    assert (tmp_path / "checkpoint.safetensors").exists()
    assert result.stdout.count("group left: True") == 2


def test_rank_zero_alone_reports(tmp_path):
    arguments = ["qlp1", "--dim=5", "--iterations=10", "--device=cpu", "--time-steps=4"]
    result = torchrun("-m", "drdm_fast.train", *arguments, cwd=tmp_path)
    assert result.returncode == 0, result.stderr[-3000:]
    assert result.stdout.count("backend: native") == 1
    (run,) = (tmp_path / "runs").iterdir()
    solution = drdm.load(run)
    assert solution.summary["ranks"] == 2
    assert solution.value(0.0, torch.zeros(5)).isfinite()
