import errno
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from support import heat, tiny

import drdm_fast as drdm
from drdm_fast.train import main


def same(first, second):
    pairs = zip(
        first._model.state_dict().values(), second._model.state_dict().values(), strict=True
    )
    rows = [[row | {"seconds": 0} for row in run.history] for run in (first, second)]
    return all(torch.equal(a, b) for a, b in pairs) and rows[0] == rows[1]


def interrupt_at(iteration):
    def callback(state):
        if state.iteration == iteration:
            signal.raise_signal(signal.SIGINT)

    return callback


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("qlp2a", "tangent"),
        ("qlp1", "weak"),
        ("hjb2", "weak"),
        ("qlp2b", "strong"),
        ("allen-cahn", "strong"),
    ],
)
def test_ctrl_c_then_resume_is_the_unbroken_run(tmp_path, name, method):
    problem = drdm.problems.get(name, 200 if name in ("hjb2", "qlp2a") else 6)
    settings = {"method": method, "iterations": 24, "pool_size": 48, "refresh": 0.3, "log_every": 5}
    with pytest.raises(KeyboardInterrupt):
        tiny(problem, out=tmp_path, callback=interrupt_at(14), **settings)
    seen = []
    resumed = drdm.solve(
        problem, out=tmp_path, resume=True, callback=lambda s: seen.append(s.iteration)
    )
    assert seen == list(range(15, 25))
    assert same(resumed, tiny(problem, **settings))


ARGUMENTS = [
    "qlp1",
    "--dim=8",
    "--iterations=150",
    "--paths=16",
    "--time-steps=4",
    "--descent-steps=2",
    "--learning-rate=0.002",
]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main([*ARGUMENTS, f"--out={folder}"]) == 0
    return drdm.load(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wait_for", "number", "every"),
    [
        ("config.toml", signal.SIGKILL, 1000),
        ("metrics.csv", signal.SIGKILL, 0),
        ("metrics.csv", signal.SIGTERM, 0.2),
    ],
)
def test_a_killed_process_resumes(tmp_path, unbroken, wait_for, number, every):
    command = [
        sys.executable,
        "-m",
        "drdm_fast.train",
        *ARGUMENTS,
        f"--checkpoint-seconds={every}",
        f"--out={tmp_path}/a",
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "a" / wait_for).exists():
            time.sleep(0.005)
        process.send_signal(number)
    assert process.returncode == (143 if number == signal.SIGTERM else -9)
    if wait_for == "config.toml":  # The first checkpoint follows it too closely to aim between.
        (tmp_path / "a/checkpoint.safetensors").unlink(missing_ok=True)
    else:
        assert (tmp_path / "a/checkpoint.safetensors").exists()
    assert main(["--resume", f"--out={tmp_path}/a", "--checkpoint-seconds=60"]) == 0
    assert same(drdm.load(tmp_path / "a"), unbroken)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"dim": 6, "start": drdm.Box(-1, 1), "terminal": lambda x: (x * x.roll(1, 1)).cos().sum(1)},
        {"domain": drdm.Ball(2), "start": 0.5, "exercise": lambda t, x: 1 + x[:, 0]},
    ],
)
def test_resuming_in_a_later_stage_is_the_unbroken_run(tmp_path, changes):
    settings = {"effort": 0.03, "correction": True, "iterations": 4}
    whole = tiny(heat(**changes), **settings)
    assert whole.summary["iterations"] > 6
    with pytest.raises(KeyboardInterrupt):
        tiny(heat(**changes), out=tmp_path, callback=interrupt_at(6), **settings)
    assert same(drdm.solve(heat(**changes), out=tmp_path, resume=True), whole)


@pytest.fixture
def unfinished(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        tiny(heat(), out=tmp_path, callback=interrupt_at(3))
    return tmp_path


def test_other_settings_are_refused(unfinished):
    with pytest.raises(drdm.InputError, match="seed is 0 there and 1 here"):
        tiny(heat(), out=unfinished, resume=True, seed=1)


def test_another_problem_is_refused(unfinished):
    with pytest.raises(drdm.InputError, match="does not match the problem"):
        tiny(heat(diffusion=1.1), out=unfinished, resume=True)


def test_a_truncated_checkpoint_is_an_error(unfinished):
    os.truncate(unfinished / "checkpoint.safetensors", 5000)
    with pytest.raises(drdm.InputError, match="truncated"):
        tiny(heat(), out=unfinished, resume=True)


def test_a_full_disk_keeps_the_previous_checkpoint(unfinished, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = {path.name: path.read_bytes() for path in unfinished.iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with (
            pytest.warns(RuntimeWarning, match="No space"),
            pytest.raises(drdm.TrainingError, match="No space"),
        ):
            tiny(heat(), out=unfinished, resume=True)
    assert {path.name: path.read_bytes() for path in unfinished.iterdir()} == before
    assert same(tiny(heat(), out=unfinished, resume=True), tiny(heat()))
