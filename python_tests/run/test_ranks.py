import json
import re
import sys
from pathlib import Path

import pytest
import torch
from run.launching import torchrun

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
    assert result.stdout.count("17 agree; paths = 6 must be a multiple of 4") == 2


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """What each rank saw in each of the jobs of two_solves.py."""
    folder = tmp_path_factory.mktemp("jobs")
    result = torchrun(Path(__file__).with_name("two_solves.py"), folder)
    assert result.returncode == 0, result.stderr[-3000:]
    first, second = (json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1))
    return {name: (first[name], second[name]) for name in first}


def test_ranks_share_the_checks_and_the_reference_and_find_what_one_rank_does(jobs):
    first, second = jobs["shared_checks"]
    assert first["summary"] == second["summary"]
    assert 0.8 < second["rows"] / first["rows"] < 1.25
    assert first["references"] == second["references"] > 0
    assert first["estimate"] == pytest.approx(first["estimate_alone"], rel=1e-4)


def test_every_rank_gets_the_swept_solution(jobs):
    first, second = jobs["sweeps"]
    assert first == second == [["sweep", pytest.approx(1.25 * d, rel=0.01)] for d in (1, 4)]


def test_a_tensor_that_is_not_contiguous_can_be_summed(jobs):
    assert jobs["transposed"] == ([[0, 4], [2, 6]],) * 2


def test_a_rank_may_work_alone_for_longer_than_the_timeout(jobs):
    assert jobs["slow_leader"] == ("done", "done")


def test_any_error_of_the_leader_reaches_the_others(jobs):
    assert jobs["failing_leader"] == (
        "ZeroDivisionError: division by zero",
        "TrainingError: rank 0 raised ZeroDivisionError: division by zero",
    )


@pytest.mark.parametrize("part", ["terminal", "drift", "start", "dim", "setting seed"])
def test_ranks_with_different_problems_are_refused(jobs, part):
    for message in jobs[f"another {part}"]:
        assert re.match(f"InputError: ranks 0 and 1 .* differ in the {part}", message)


def test_two_ranks_on_one_gpu_are_refused_before_any_collective(jobs):
    assert all("ranks 0 and 1 would use the same GPU" in text for text in jobs["one_gpu"])
    assert jobs["two_gpus"] == (None, None)


def test_a_slow_checkpoint_does_not_crowd_out_training(jobs):
    writes, _ = jobs["slow_checkpoints"]
    assert 2 <= writes <= 6  # of 60 iterations


def test_a_rank_that_fails_alone_aborts_its_group(tmp_path):
    """Destroying an NCCL group would wait for the rank that is still in a collective."""
    result = torchrun(Path(__file__).with_name("one_fails.py"))
    assert result.returncode != 0
    assert "rank 1 aborts" in result.stdout and "destroys" not in result.stdout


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


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the names of threads from /proc")
def test_no_thread_of_the_group_outlives_it():
    """One that frees a tensor while Python exits aborts the process, now and then."""
    result = torchrun(Path(__file__).with_name("kept_world.py"))
    assert result.returncode == 0, result.stderr[-3000:]
    assert result.stdout.count("threads: some at work, none at exit") == 2


def test_rank_zero_alone_reports(tmp_path):
    arguments = ["qlp1", "--dim=5", "--iterations=10", "--device=cpu", "--time-steps=4"]
    result = torchrun("-m", "drdm_fast.train", *arguments, cwd=tmp_path)
    assert result.returncode == 0, result.stderr[-3000:]
    assert result.stdout.count("backend: native") == 1
    (run,) = (tmp_path / "runs").iterdir()
    solution = drdm.load(run)
    assert solution.summary["ranks"] == 2
    assert solution.value(0.0, torch.zeros(5)).isfinite()
